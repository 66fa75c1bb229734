"""`rig`."""

from contextlib import suppress
from typing import Annotated

import typer

from cstr_core.errors import UserError, listening_error
from cstr_hil.cli.live import FieldProtocol
from cstr_hil.practice.modbus_server import Habit, RigModbusServer
from cstr_hil.practice.tank import Tank


def rig(
    protocol: Annotated[
        FieldProtocol, typer.Option(help="What the rig serves.")
    ] = FieldProtocol.MODBUS,
    port: Annotated[int, typer.Option(min=1, max=65535, help="The port to listen on.")] = 5502,
    handshake: Annotated[
        bool,
        typer.Option(
            "--handshake", help="Keep the valve shut without the life word and the enable bit."
        ),
    ] = False,
    habit: Annotated[
        list[Habit] | None,
        typer.Option(help="Imitate a quirk of real Modbus devices. Can be repeated."),
    ] = None,
) -> None:
    """Run a tank behind somebody else's PLC, on 127.0.0.1, to practise mapping a real plant."""
    tank = Tank(handshake)

    def announce(scheme: str) -> None:
        print(f"The rig is at {scheme}://127.0.0.1:{port}. Ctrl-C stops it.", flush=True)

    if protocol is FieldProtocol.OPCUA and habit:
        raise UserError("--habit is for the Modbus rig; leave out --habit or --protocol opcua")
    try:
        with suppress(KeyboardInterrupt):
            if protocol is FieldProtocol.OPCUA:
                import asyncio

                from cstr_hil.practice.opcua_server import serve

                asyncio.run(serve(tank, port, lambda _: announce("opc.tcp")))
            else:
                with RigModbusServer(tank, port, habit or ()) as server:
                    announce("modbus+rtu+tcp" if Habit.RTU in server.habits else "modbus")
                    server.serve_forever()
    except OSError as error:
        message = f"the rig cannot listen on port {port}: {error.strerror}; choose another --port"
        raise listening_error(message, error) from None
