from jaxfish import models
from jaxfish.control.grid import Grid
from jaxfish.control.problem import ControlProblem
from jaxfish.control.schemes import MarkovChain, SemiLagrangian
from jaxfish.control.solve import solve
