from . import adversary as adversary
from .api.calls import convolve as convolve
from .api.calls import matmul as matmul
from .api.calls import modmatmul as modmatmul
from .api.clusters import DaskCluster as DaskCluster
from .api.clusters import MPICluster as MPICluster
from .api.clusters import ProcessCluster as ProcessCluster
from .api.clusters import RemoteCluster as RemoteCluster
from .api.clusters import ThreadCluster as ThreadCluster
from .api.polynomial_code import PolynomialCode as PolynomialCode
from .api.reed_solomon import ReedSolomon as ReedSolomon
from .checking.check_and_repair import check as check
from .checking.check_and_repair import repair as repair
from .errors import CorruptionDetected as CorruptionDetected
from .errors import DecodingError as DecodingError
from .errors import NotEnoughResults as NotEnoughResults
from .planning.planner import plan as plan
from .planning.simulation import simulate as simulate
from .report import Progress as Progress
from .report import Report as Report

__version__: str
