"""Judging an answer without a reference solution."""

from jumpcontrol.evaluation.verification.report import Verification
from jumpcontrol.evaluation.verification.verify import verify

__all__ = ["Verification", "verify"]
