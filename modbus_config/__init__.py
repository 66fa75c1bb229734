"""Tags on Modbus: register map, server and client link."""
