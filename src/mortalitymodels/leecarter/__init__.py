"""The Lee-Carter family, as demographers estimate it."""

from mortalitymodels.leecarter.booth import BoothMaindonaldSmith
from mortalitymodels.leecarter.classic import LeeCarter, LeeMiller
from mortalitymodels.leecarter.functional import HyndmanUllah
from mortalitymodels.leecarter.three_component import CamardaBasellini
