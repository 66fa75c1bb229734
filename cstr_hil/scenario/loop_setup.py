"""A scenario's file, and the plant and controller that are made from it."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from controller_service.loop.block import LoopBlock
from controller_service.loop.config import LoopConfig
from cstr_core.errors import UserError, require_known
from cstr_core.model.built_in import BUILT_IN_MODELS
from cstr_core.model.loading import load_model
from cstr_core.model.model import Model
from cstr_core.tags.schedule import Change
from cstr_hil.scenario.built_in import BUILT_IN_SCENARIOS
from cstr_hil.scenario.events import controller_changes, later_setpoints, plant_changes, plant_cues
from cstr_hil.scenario.file import check_scenario_table
from plant_emulator.reactor import Reactor

_DEFAULT_SAMPLES = 3600


class LoopSetup:
    """All of a scenario that is needed to run it. `Scenario` adds what its trial runs find.

    `table` is the file as read, with the overrides applied, and `file` is the same once checked.
    Paths in it count from `folder`. The controller is designed on first use.
    """

    def __init__(
        self, name: str, table: dict[str, Any], folder: Path, model: Model | None = None
    ) -> None:
        self.name = name
        self.table = table
        self.folder = folder
        with self._named_errors():
            self.file = file = check_scenario_table(table)
            self.model = model or load_model(file.plant.model, folder)
            measurable = [*self.model.observable_index, *self.model.parameter_index]
            require_known("plant.measured", "state or parameter", file.plant.measured, measurable)
            self.model = self.model.variant(also_measured=file.plant.measured)
            self.sample_time = file.controller.sample_time
            self.step = file.plant.step or self.sample_time
            self.steps_per_sample = round(self.sample_time / self.step)
            if abs(self.steps_per_sample * self.step - self.sample_time) > 1e-9 * self.sample_time:
                raise UserError(
                    "plant.step must go into controller.sample_time a whole number of times"
                )
            self.plant_changes = plant_changes(file.events, self.model)
        self.until = file.until or _DEFAULT_SAMPLES * self.sample_time

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.table, self.folder, self.model)

    @property
    def path(self) -> Path:
        return BUILT_IN_SCENARIOS.get(self.name, self.folder / self.name)

    @property
    def model_path(self) -> Path:
        return BUILT_IN_MODELS.get(self.file.plant.model, self.folder / self.file.plant.model)

    def with_table(self, table: dict[str, Any]) -> Self:
        """Another scenario on the same model."""
        if table["plant"].get("model") != self.file.plant.model:
            return type(self)(self.name, table, self.folder)
        return type(self)(self.name, table, self.folder, self.model)

    def with_controller(self, **keys: Any) -> Self:
        return self.with_table(self.table | {"controller": self.table["controller"] | keys})

    @cached_property
    def loop_config(self) -> LoopConfig:
        with self._named_errors():
            settings = self.file.controller
            return LoopConfig(self.model, settings, later_setpoints(self.file.events, settings))

    @cached_property
    def controller_changes(self) -> list[Change]:
        config = self.loop_config
        with self._named_errors():
            return controller_changes(self.file.events, config)

    def reactor(self, loop: int = 1) -> Reactor:
        with self._named_errors():
            file, model, changes = self.file, self.model, self.plant_changes
            cues = plant_cues(file.events, file.controller, model)
            return Reactor(model, file.plant, self.step, changes, file.seed, loop, cues)

    def block(self) -> LoopBlock:
        return LoopBlock(self.loop_config, self.controller_changes)

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except UserError as error:
            raise UserError(f"{self.name}: {error}") from None
