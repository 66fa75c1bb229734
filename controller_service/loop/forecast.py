"""A law's forecast, as curves for the block's tags."""

import math

from controller_service.loop.block import LoopBlock
from cstr_core.tags.device import Curves


def forecast_curves(block: LoopBlock) -> Curves:
    forecast, model = block.laws.forecast(), block.config.model
    if forecast is None:
        return {}
    times = [block.time + ahead * model.time_unit_seconds for ahead in forecast.times]
    return {
        f"{'mv' if name in model.input_index else 'estimate'}.{name}": (times, [*values])
        for name, values in forecast.values.items()
        if math.isfinite(sum(values, sum(times)))
    }
