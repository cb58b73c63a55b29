"""Forced diffusion on a torus: convergence of the published method for degrees 4, 5 and 6.

Section 5.2 and figure 1 (right) of Shankar, Narayan and Kirby (2018). About a minute:

    scripts/run -n 2 drivers/diffusion_torus.py
"""

from _common import arguments
from _forced_diffusion import convergence_study
from _manufactured import torus_bumps

import rbfloi_par as rl

args = arguments(__file__, __doc__, degrees={"type": int, "nargs": "+", "default": [4, 5, 6]})
finest = args.nodes or (48_600 if args.paper else 21_600)
sizes = [finest // 9, finest * 4 // 9, finest] if args.paper else [finest // 4, finest * 4 // 9, finest]
convergence_study(args, rl.shapes.torus, torus_bumps, sizes, "Forced diffusion on the torus")
