"""Checking a rig: timing its instruments, and testing its tone through a loopback cable."""

from phasecool.session.checking.result import CheckResult, add_survey, check
from phasecool.session.checking.round_trips import COMPLAINTS
from phasecool.session.checking.survey import RigCheck, has_real_drive
