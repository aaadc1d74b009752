"""The studies of Huang and Luedtke's paper, written with the public interface."""

from .amp_study import amp as amp
from .binary_study import binary as binary
from .efficiency_study import efficiency as efficiency
from .noninferiority_study import noninferiority as noninferiority
