"""Judging an answer without a reference solution."""

from jumpcontrol.verification.report import Verification
from jumpcontrol.verification.verify import verify

__all__ = ["Verification", "verify"]
