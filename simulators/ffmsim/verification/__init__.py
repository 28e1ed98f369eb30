"""Measuring a plan's gain in the simulator. See docs/verification.md."""

from ffmsim.verification.experiment import VERIFICATION_FILES, Verification, verify
from ffmsim.verification.settings import VerifySettings

__all__ = ["VERIFICATION_FILES", "Verification", "VerifySettings", "verify"]
