"""The dose of a scan: the cost c of one photon in each bin, and the energy that it leaves."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from ffmservice.core.arrays import Array
from ffmservice.core.errors import InputError
from ffmservice.dose.model import DoseModel
from ffmservice.geometry.acquisition import Binning
from ffmservice.planning.model.anatomy import MILLI
from ffmservice.planning.model.beam import BeamModel
from ffmservice.planning.model.response import Beamlets
from ffmservice.planning.model.transport import PatientTransport


class DoseCosts:
    def __init__(self, transport: PatientTransport, binning: Binning, beam: BeamModel) -> None:
        self._transport, self._anatomy, self._beam = transport, transport.anatomy, beam
        self._binning = binning
        self._own = transport.is_own(binning.acquisition)
        self._per_photon = transport.doses if self._own else {}

    @functools.cached_property
    def engine(self) -> DoseModel:
        simulated = self._transport.dose_model
        return simulated if self._own else simulated.moved(self._binning.geometry())

    @property
    def effective_msv(self) -> Array:
        """c for each energy: the effective dose of one photon."""
        return self._traced("effective", "", lambda: MILLI * self._anatomy.effective_sv_per_j)

    @functools.cached_property
    def cost_msv(self) -> Array:
        """What the budget counts: the effective dose, or the dose by the user's own weights."""
        if self._anatomy.user_sensitivity is None:
            return self.effective_msv
        return self._user_cost * np.float32(self.user_scale)

    @functools.cached_property
    def user_scale(self) -> float:
        """The factor that makes a user's weights agree on the protocol's effective dose."""
        if self._anatomy.user_sensitivity is None:
            return 1.0
        if (total := self._beam.protocol.total(self._user_cost)) <= 0:
            raise InputError(
                "SENSITIVITY_EMPTY", "The sensitivity is zero wherever the beam gives any dose."
            )
        return self._beam.protocol.total(self.effective_msv) / total

    def spent_msv(self, beamlets: Beamlets) -> float:
        """What a scan takes of the budget."""
        return beamlets.total(self.cost_msv)

    def scaled_to(self, beamlets: Beamlets, dose_msv: float) -> Beamlets:
        return beamlets.scaled(dose_msv / self.spent_msv(beamlets))

    def organ_mgy(self, name: str) -> Array:
        """The organ's mean dose from one photon of each energy."""
        organ, shape = self._anatomy.organs[name], self._anatomy.hu.grid.shape
        return self._traced("organ", name, lambda: MILLI * organ.dense(shape))

    def joules(self, beamlets: Beamlets) -> Array:
        return self.engine.deposit(beamlets.by_energy())

    def joules_of(self, scans: Mapping[str, Beamlets]) -> dict[str, Array]:
        """For up to four scans, which share the tracing."""
        maps = self.engine.deposits([each.by_energy() for each in scans.values()])
        return dict(zip(scans, maps, strict=True))

    @property
    def _user_cost(self) -> Array:
        weights = self._anatomy.user_sensitivity
        assert weights is not None
        return self._traced("user", "", lambda: weights / weights.max())

    def _traced(self, kind: str, name: str, per_joule: Callable[[], Array]) -> Array:
        if (kind, name) not in self._per_photon:
            self._per_photon[kind, name] = self.engine.per_photon(per_joule())
        return self._per_photon[kind, name]
