"""Tags on OPC UA: address space, security, server and client link."""
