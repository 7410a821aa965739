"""The period, width and edges of a generator's built-in pulse."""

from .instrument import Instrument
from .models import GeneratorModel
from .waveforms import Shape


class PulseTiming:
    """Registers the pulse timing commands on `generator`, and handles them."""

    def __init__(self, generator: Instrument, model: GeneratorModel, source: str) -> None:
        self._generator, self._model = generator, model
        settings = self._settings = generator.settings
        min_period, max_period = model.period_limits
        generator.add_number(
            source + model.period_header, "period", 1e-3, model.period_limits, self._set_period
        )
        generator.add_number(
            source + "FREQuency",
            "frequency",
            1e3,
            (1 / max_period, 1 / min_period),
            lambda frequency: self._set_period(1 / frequency),
            lambda: 1 / settings["period"],
        )
        width_limits = model.min_width, max_period
        generator.add_number(
            source + model.width_header, "width", 100e-6, width_limits, self._set_width
        )
        generator.add_number(
            source + model.edge_header,
            "edge",
            model.default_edge_time,
            model.edge_limits,
            lambda edge: settings.update(edge=edge, trailing_edge=edge),
        )
        if model.is_modern:
            for keyword, name in (("LEADing", "edge"), ("TRAiling", "trailing_edge")):
                header = f"{source}FUNCtion:PULSe:TRANsition:{keyword}"
                generator.add_number(header, name, model.default_edge_time, model.edge_limits)
        if model.has_hold_command:
            generator.add_choice(f"{source}FUNCtion:PULSe:HOLD", "hold", "WIDTh", "DCYCle")

    def _set_period(self, period: float) -> None:
        if self._settings.get("hold") == "DCYC":
            self._set_width(self._settings["width"] * period / self._settings["period"])
        self._settings["period"] = period

    def _set_width(self, width: float) -> None:
        step = self._model.width_step
        self._settings["width"] = round(round(width / step) * step, 15) if step else width

    def fit_to_period(self) -> None:
        """Make the pulse fit its period, by reducing first the edge time and then the width."""
        settings, model, min_edge = self._settings, self._model, self._model.edge_limits[0]
        period, width = settings["period"], settings["width"]
        edge = max(min(0.625 * width, (period - width) / 1.6), min_edge)
        if width < model.slow_edge_width:
            edge = min_edge
        if settings["edge"] > edge * (1 + 1e-6):
            settings["edge"] = edge
            self._generator.queue_error(-221, "edge time decreased")
        if width > (max_width := period - max(1.6 * min_edge, model.min_width)):
            settings["width"] = max_width
            self._generator.queue_error(-221, "pulse width decreased due to period")

    def get_shape(self) -> Shape:
        settings = self._settings
        period, width = settings["period"], settings["width"]
        starts_high = self._model.is_modern and 0 < settings["phase"] % 360 / 360 < width / period
        return Shape(period, 1, -1, period - width) if starts_high else Shape(period, -1, 1, width)
