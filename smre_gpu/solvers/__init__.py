from smre_gpu.solvers.admm import ADMM
from smre_gpu.solvers.papc import PAPC
