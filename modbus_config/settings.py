"""The scenario's [modbus] table."""

import ipaddress
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from cstr_core.errors import quoted
from cstr_core.formats.durations import Duration, PositiveDuration
from cstr_core.formats.settings import Settings
from cstr_core.tags.device import ServiceName
from modbus_config.address import WordOrder


def _check_network(text: str) -> str:
    try:
        interface = ipaddress.ip_interface(text)
    except ValueError:
        raise ValueError(
            f'{quoted(text)} is not an IP address or network, such as "192.168.0.10" or '
            '"192.168.0.0/24"'
        ) from None
    if interface.ip != interface.network.network_address:
        raise ValueError(
            f'{quoted(text)} is ambiguous; write "{interface.ip}" for the one host or '
            f'"{interface.network}" for its whole network'
        )
    return text


class SerialLine(Settings):
    """A serial port for Modbus RTU, with the standard's defaults."""

    device: str = Field(min_length=1, max_length=255)
    """Also serve RTU on this port, such as `/dev/ttyUSB0` or `COM3`."""
    baud: int = Field(19200, ge=300, le=4_000_000)
    """Bits per second."""
    parity: Literal["even", "odd", "none"] = "even"
    """The parity bit. A virtual port needs `"none"`."""
    stop_bits: int = Field(1, ge=1, le=2)
    """The stop bits after each byte. The specification asks for 2 when there is no parity."""


class ServiceSettings(Settings):
    """The settings that differ between the plant's server and the controller's."""

    writers: list[Annotated[str, AfterValidator(_check_network)]] | None = None
    """The IP addresses and networks (`"10.1.0.0/16"`) that may write over TCP. Default: all."""
    read_only: bool = False
    """Refuse every write, on TCP and on the serial port."""
    serial: SerialLine | None = None


class ModbusSettings(Settings):
    """The [modbus] table, shared by both servers and the controller's client."""

    word_order: WordOrder = "ABCD"
    """The word order of both servers and the client. A binding can state its own."""
    scaled_integers: bool = False
    """Also serve the map of scaled integers."""
    fixed_point: bool = False
    """Also serve the fixed-point map."""
    mirror_inputs: bool = False
    """Also serve the inputs as holding registers."""
    max_connections: int = Field(64, ge=2, le=1000)
    """The most connections that each server keeps open."""
    idle_timeout: PositiveDuration = 300.0
    """Close a connection after this long without a complete request."""
    request_gap: Duration = 0.0
    """How long the controller pauses after each reply from a device with bindings."""
    plant: ServiceSettings = Field(default_factory=ServiceSettings)
    """The plant's server."""
    controller: ServiceSettings = Field(default_factory=ServiceSettings)
    """The controller's server."""

    @model_validator(mode="before")
    @classmethod
    def _point_to_the_service_tables(cls, table: Any) -> Any:
        for key in ServiceSettings.model_fields:
            if isinstance(table, dict) and key in table:
                raise ValueError(
                    f"{key} is set for each service: write modbus.plant.{key} or "
                    f"modbus.controller.{key}"
                )
        return table

    @model_validator(mode="after")
    def _have_a_port_each(self) -> Self:
        plant, controller = self.plant.serial, self.controller.serial
        if plant and controller and plant.device == controller.device:
            raise ValueError(f"plant and controller cannot share the port {quoted(plant.device)}")
        return self

    def of(self, service: ServiceName) -> ServiceSettings:
        return self.plant if service == "plant" else self.controller
