"""Forced diffusion on the sphere: convergence of the published method for degrees 4, 5 and 6.

Section 5.2 of Shankar, Narayan and Kirby (2018) mentions this test without showing it. About 30 s:

    scripts/run -n 2 drivers/diffusion_sphere.py
"""

from functools import partial

from _common import arguments
from _forced_diffusion import convergence_study
from _manufactured import sphere_bumps

import rbfloi_par as rl

args = arguments(__file__, __doc__, degrees={"type": int, "nargs": "+", "default": [4, 5, 6]})
finest = args.nodes or (23_042 if args.paper else 10_242)
sphere = partial(rl.shapes.sphere, nodes="icosahedral")
convergence_study(args, sphere, sphere_bumps, [finest // 4, finest // 2, finest], "Forced diffusion on the sphere")
