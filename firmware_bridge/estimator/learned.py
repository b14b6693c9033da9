"""The estimator's arrays as a whole: how they start, drift, are saved and are restored."""

import zlib

import numpy as np

from firmware_bridge.arrays import Floats
from firmware_bridge.config.cell import Cell
from firmware_bridge.config.estimator import Estimator
from firmware_bridge.errors import InputError
from firmware_bridge.estimator import priors
from firmware_bridge.estimator.diagnosis import Evidence
from firmware_bridge.estimator.priors import Own, Shared
from firmware_bridge.estimator.saved import BLOCK, State

SIZE = ("capacity_ah", "r0_ohm")
THERMAL = {"heat_capacity_j_per_k", "conductance_w_per_k"}
GAUGE_ROWS = ("resistance", "resistance_variance", "side", "side_doubt")
PLAIN_ROWS = ("drain", "drain_variance", "offset_a", "offset_variance", *GAUGE_ROWS)
"""What still holds when the description has changed, or the file is of version 2."""


class Learned:
    """It shares `arrays` with the filter, the gauge and the diagnosis, and changes them in place."""

    def __init__(self, arrays: dict[str, Floats], cell: Cell, settings: Estimator, offset_a: float) -> None:
        self._arrays, self._settings, self._offset_sigma_a = arrays, settings, offset_a
        self._own, self._covariance, self._sensitivity, self._shared, self._shared_covariance = (
            arrays[name] for name in ("own", "covariance", "sensitivity", "shared", "shared_covariance")
        )
        self._gauge = arrays["gauge"]
        cells = len(self._own)
        values = cell.per_cell(cells)
        electrical = cell.model_dump_json(exclude=THERMAL, exclude_defaults=True)
        description = f"{electrical} {settings.description_error} {settings.soh_sigma} {offset_a}"
        self._premises = {name: values[name] for name in SIZE} | {
            "first_soh": np.full(cells, settings.soh, dtype=float),
            "description": np.full(cells, float(zlib.crc32(description.encode()))),
        }
        soc = np.full(cells, np.nan if settings.initial_soc is None else settings.initial_soc, dtype=float)
        for i in range(cells):
            self.forget(i, soc[i], self._premises["first_soh"][i])

    def forget(self, cell: int, soc: float = np.nan, soh: float = 1.0) -> None:
        settings = self._settings
        sigmas = settings.initial_soc_sigma, settings.soh_sigma / soh**2
        # What the cells' own offsets have in common is the description's error, which a new cell shares.
        self._own[cell] = soc, 1 / soh, np.median(self._own[:, Own.BIAS]), 0.0
        self._covariance[cell] = np.diag(np.square([*sigmas, priors.CELL_BIAS_V, priors.CELL_LEAK_PER_DAY]))
        self._sensitivity[cell] = self._arrays["diagnosis"][:, cell] = 0.0
        of_pack = priors.FIRST_SOH_SHARE * settings.description_error * sigmas[1]
        self._sensitivity[cell, Own.DRAIN, Shared.FIRST_SOH] = of_pack
        known = 1 - self._shared_covariance[Shared.FIRST_SOH, Shared.FIRST_SOH]
        self._covariance[cell, Own.DRAIN, Own.DRAIN] += known * of_pack**2
        self._gauge[:, cell] = 1.0, priors.first_resistance_sigma(settings) ** 2, 0.0, 1.0

    def wander(self, days: float) -> None:
        """Let the errors drift. What they did to the cells then depends less on their present values."""
        before, sensitivity = self._shared_covariance, self._sensitivity
        kept, added = priors.shared_drift(days)
        after = kept[:, None] * before * kept + np.diag(added)
        carried = np.linalg.solve(after, kept[:, None] * before).T
        lost = before - carried @ after @ carried.T
        self._covariance += sensitivity @ ((lost + lost.T) / 2) @ sensitivity.transpose(0, 2, 1)
        self._covariance += np.diag(priors.own_drift(days))
        sensitivity[:], before[:] = sensitivity @ carried, (after + after.T) / 2
        self._shared *= kept

    def scale_soh(self, factor: Floats) -> None:
        self._own[:, Own.DRAIN] /= factor
        for values in (self._covariance[:, Own.DRAIN], self._covariance[:, :, Own.DRAIN]):
            values /= np.reshape(factor, (-1, 1))
        self._sensitivity[:, Own.DRAIN] /= np.reshape(factor, (-1, 1))

    def evidence(self, soc: Floats, soc_sigma: Floats, temperature_c: Floats, misfit: float) -> Evidence:
        _, drain, bias_v, leak = self._own.T
        _, drain_sigma, bias_sigma_v, leak_sigma = np.sqrt(abs(self._covariance.diagonal(0, 1, 2).T))
        shift_v = self._shared[Shared.OCV_SHIFT] * priors.OCV_SHIFT_V * self._settings.description_error
        return Evidence(
            soc,
            soc_sigma,
            self._premises["r0_ohm"],
            self._gauge[0],
            np.sqrt(self._gauge[1]),
            bias_v,
            bias_sigma_v,
            leak,
            leak_sigma,
            1 / drain,
            drain_sigma / drain**2,
            temperature_c,
            misfit_v=float(np.hypot(shift_v + bias_v.mean(), self._settings.voltage_error_v * misfit**0.5)),
            misfit=misfit,
            pack_leak_per_day=float(self._shared[Shared.LEAK] * priors.PACK_LEAK_PER_DAY + leak.mean()),
            pack_leak_sigma=self._shared_covariance[Shared.LEAK, Shared.LEAK] ** 0.5
            * priors.PACK_LEAK_PER_DAY,
            capacity_ah=float(self._premises["capacity_ah"][0]),
        )

    def state(self) -> State:
        variance, ones, offset = self._variances(), np.ones(len(self._own)), Shared.CURRENT_OFFSET
        rows = {
            "soc": self._own[:, Own.SOC].clip(-1, 2),
            "soc_variance": variance[:, Own.SOC],
            "drain": self._own[:, Own.DRAIN],
            "drain_variance": variance[:, Own.DRAIN],
            "offset_a": ones * self._shared[offset] * self._offset_sigma_a,
            "offset_variance": ones * self._shared_covariance[offset, offset] * self._offset_sigma_a**2,
        }
        rows |= dict(zip(GAUGE_ROWS, self._gauge, strict=True)) | self._premises
        rows |= {BLOCK + name: values for name, values in self._arrays.items() if name != "gauge"}
        return {name: values.flatten() for name, values in rows.items()}

    def adopted(self, state: State) -> State:
        """`state`, as if it had started from this estimator's guess of SOH."""
        for name in SIZE:
            if name in state and not self._same(state, name):
                raise InputError(
                    f"the saved state was learned with cell.{name} = {state[name].mean():g}, "
                    f"but it is now {self._premises[name].mean():g}"
                )
        return state | {"first_soh": self._premises["first_soh"]}

    def restore(self, state: State) -> None:
        """Take as much as still holds."""
        blocks = {name: values for name, values in self._arrays.items() if name != "gauge"}
        alike = state.keys() >= {*PLAIN_ROWS} and all(self._same(state, key) for key in (*SIZE, "first_soh"))
        whole = all(np.size(state.get(BLOCK + name, ())) == values.size for name, values in blocks.items())
        if alike and whole and self._same(state, "description"):
            for name, values in blocks.items():
                values.flat[:] = state[BLOCK + name]
        else:
            self._own[:] = 0.0
            self._shared[:], self._shared_covariance[:] = 0.0, np.eye(priors.SHARED)
            for i, soh in enumerate(self._premises["first_soh"]):
                self.forget(i, soh=soh)
            self._covariance[:, Own.SOC, Own.SOC] = 0.0
            if alike:
                self._restore_plain(state)
        if alike:
            self._gauge[:] = [state[name] for name in GAUGE_ROWS]
        if not self._settings.soh_sigma:
            self._own[:, Own.DRAIN] = 1 / self._premises["first_soh"]
            self._covariance[:, Own.DRAIN] = self._covariance[:, :, Own.DRAIN] = 0.0
            self._sensitivity[:, Own.DRAIN] = 0.0
        # Version 2 kept the part of the variance that is due to the offset apart.
        variance = state["soc_variance"] + state.get("soc_per_a", 0.0) ** 2 * state.get(
            "offset_variance", 0.0
        )
        self._own[:, Own.SOC] = state["soc"]
        self._covariance[:, Own.SOC, Own.SOC] += np.fmax(variance - self._variances()[:, Own.SOC], 0.0)

    def _restore_plain(self, state: State) -> None:
        """The values are kept, but they owe something to another model, so they are as unsure as at first."""
        self._own[:, Own.DRAIN] = state["drain"]
        if self._offset_sigma_a:
            self._shared[Shared.CURRENT_OFFSET] = state["offset_a"][0] / self._offset_sigma_a

    def _same(self, state: State, name: str) -> bool:
        return name in state and np.array_equal(state[name], self._premises[name])

    def _variances(self) -> Floats:
        """Of each cell's own states, with what the shared errors add."""
        shared = ((self._sensitivity @ self._shared_covariance) * self._sensitivity).sum(axis=2)
        variances: Floats = self._covariance.diagonal(0, 1, 2) + shared
        return variances
