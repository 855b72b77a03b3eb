"""Checks of a posterior, made by this library or by any other method.

`c2st` compares draws with a reference posterior. Where there is no reference,
`calibrate` infers the parameters of simulated data sets and tests the ranks of the true
values. `sbc` applies that test to given draws, and `tarp` tests all parameters jointly.
"""

from ._c2st import c2st
from ._calibrate import calibrate
from ._sbc import Calibration, sbc
from ._tarp import JointCalibration, tarp

__all__ = ["Calibration", "JointCalibration", "c2st", "calibrate", "sbc", "tarp"]
