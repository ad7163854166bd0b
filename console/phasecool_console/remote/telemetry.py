"""A run as its observers see it: how it stands, and each mode's figures."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from phasecool.analysis import describe_state, finite_or_none
from phasecool.design import predict
from phasecool.errors import PhasecoolError
from phasecool.kernels import Cause, State, Structs
from phasecool.ports import Flag
from phasecool.session import Reheating, Supervisor


def occupancy_sums(rows: Structs) -> Structs:
    """Shaped (4, modes): the sum and the count of the loop's occupancies, and of the monitor's. Batches add."""
    sums = []
    for name in ("occupancy", "out_of_loop_occupancy"):
        exists = np.isfinite(rows[name])
        sums += [np.where(exists, rows[name], 0).sum(axis=0), exists.sum(axis=0)]
    return np.array(sums)


class Telemetry:
    """What MQTT and the dashboard both show. It belongs to one event loop's thread."""

    def __init__(self, supervisor: Supervisor, reheating: Reheating) -> None:
        self.supervisor, self._reheating = supervisor, reheating
        self.on_rows: list[Callable[[Structs], None]] = []
        self.last_tick: Structs | None = None
        """Shaped (modes,)."""
        self._arrived_s = -math.inf
        self._event_count = 0
        self._alarm = ""
        self._state_messages: dict[str, str] = {}
        self._predicted_for: object = None
        self._predicted: Structs = np.zeros(0)
        self.predicted_occupancies()  # whatever it imports or compiles, it does so before the drive is on

    def see(self, rows: Structs) -> None:
        """Take in ticks, shaped (ticks, modes)."""
        self.last_tick, self._arrived_s = rows[-1], time.monotonic()
        self._read_events()
        for listener in self.on_rows:
            listener(rows)

    @property
    def age_s(self) -> float:
        """Since the last tick was seen."""
        return time.monotonic() - self._arrived_s

    @property
    def alarm(self) -> str:
        """The call to switch a drive off by hand, for as long as an instrument stays lost."""
        is_lost = self.last_tick is not None and (self.last_tick["flags"] & Flag.DISCONNECTED).any()
        return self._alarm if is_lost else ""

    def predicted_occupancies(self) -> Structs:
        """For the settings now in force, the filters that the instruments really have, and the measured heating."""
        factors = [1.0] * len(self.supervisor.config.modes)
        if self.last_tick is not None:
            factors = self.last_tick["heating_factor"].tolist()
        if (basis := (self.supervisor.config, self.supervisor.abilities, factors)) != self._predicted_for:
            self._predicted_for, config = basis, self.supervisor.filtered_config
            pairs = zip(config.modes, factors, strict=True)
            self._predicted = np.array([predict(config, mode, factor).occupancy for mode, factor in pairs])
        return self._predicted

    def status(self) -> dict[str, Any]:
        """The run's status, and the state of the mode that most needs attention."""
        if self.supervisor.wait(0):
            return self._ending()
        if self.last_tick is None:
            return _status("starting", State.OFF, "connecting and compiling, with the drive off")
        states, causes = self.last_tick["state"], self.last_tick["cause"]
        index = int(np.argmax(2 * states + (causes != Cause.OTHER_MODE)))
        name, state = self.supervisor.config.modes[index].name, State(states[index])
        message = describe_state(state, Cause(causes[index]))
        if self._state_messages.get(name, "").startswith(message):
            message = self._state_messages[name]  # a trip's event has the diagnosis
        if len(states) > 1 and state >= State.HOLDING:
            message = f"{name}: {message}"
        return _status("running", state, self.alarm or message)

    def figures(self, sums: Structs) -> list[dict[str, Any]]:
        """One flat object for each mode, once there is a tick. `sums` are the `occupancy_sums` to average."""
        assert self.last_tick is not None
        ticks, timing = self.supervisor.logbook.progress()
        figures = []
        for index, mode in enumerate(self.supervisor.config.modes):
            tick = self.last_tick[index]
            occupancy, out_of_loop = (
                total / count - mode.zero_point if count else math.nan for total, count in sums[:, index].reshape(2, 2)
            )
            predicted, detuning_hz = self.predicted_occupancies()[index], tick["detuning_hz"]
            numbers = {
                "time_s": tick["time_s"],
                "occupancy": occupancy,
                "temperature_k": occupancy * mode.kelvin_per_quantum,
                "out_of_loop_temperature_k": out_of_loop * mode.kelvin_per_quantum,
                "predicted_occupancy": predicted,
                "predicted_temperature_k": predicted * mode.kelvin_per_quantum,
                "reheating_k_per_s": self._reheating.rates_k_per_s[index],
                "heating_k_per_s": tick["heating_per_s"] * mode.kelvin_per_quantum,
                "pickup_v": abs(tick["pickup"]) / mode.envelope_per_v,
                "drive_v": tick["amplitude_v"],
                "frequency_hz": mode.frequency_hz
                + (detuning_hz if math.isfinite(detuning_hz) else tick["reference_offset_hz"]),
                "detuning_hz": detuning_hz,
                "tick_median_s": timing.tick_median_s,
                "tick_p99_s": timing.tick_p99_s,
                "lateness_p99_s": timing.lateness_p99_s,
            }
            figures.append(
                {"mode": mode.name, "state": State(tick["state"]).name.lower()}
                | {key: finite_or_none(value) for key, value in numbers.items()}
                | {"ticks": ticks, "missed_ticks": timing.missed_ticks}
                | {"glitches": int(tick["glitches"]), "kicks": int(tick["kicks"])}
            )
        return figures

    def _read_events(self) -> None:
        events, self._event_count = self.supervisor.logbook.events_after(self._event_count)
        for event in events:
            if event.kind == "state":
                self._state_messages[event.mode] = event.message
            elif event.kind == "alarm":
                self._alarm = event.message
            elif event.kind == "connection" and not self.alarm:
                self._alarm = ""

    def _ending(self) -> dict[str, Any]:
        try:
            result = self.supervisor.result
        except Exception as error:
            is_plain = isinstance(error, PhasecoolError)
            has_alarm = any(event.kind == "alarm" for event in self.supervisor.logbook.events_after(0)[0])
            is_off = False if has_alarm else is_plain or None
            return _status("failed", State.OFF, str(error) if is_plain else repr(error), is_off)
        state = State.TRIPPED if result.status == "tripped" else State.OFF
        return _status(result.status, state, result.message, result.drive_confirmed_off)


def _status(status: str, state: State, message: str, drive_confirmed_off: bool | None = None) -> dict[str, Any]:
    return {
        "status": status,
        "state": state.name.lower(),
        "message": message,
        "drive_confirmed_off": drive_confirmed_off,
    }
