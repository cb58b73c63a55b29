"""From a microscope's stack to a pattern on the moving surface: spots on an oil droplet in living tissue.

The reaction is Schnakenberg's. The stack is ExampleTifSequence.tif of campaslab/napari-stress, which has 21 frames and
does not state its voxel size. Any other stack in time will do, with its own --voxel. About two minutes:

    scripts/run -n 2 drivers/droplet_pattern.py --stack droplet_4d.tif
"""

from pathlib import Path

from _common import arguments, finish, value_range

import rbfloi_par as rl

A, B = 0.1, 0.9
FRAME = 5.0  # times of the reaction from one frame to the next

args = arguments(
    __file__,
    __doc__,
    stack={"type": Path, "required": True},
    voxel={"type": float, "nargs": 3, "default": (3.998, 1.98, 1.98), "metavar": ("DZ", "DY", "DX")},
    frames={"type": int, "help": "stop after so many (default: all)"},
)
stack = rl.Movie.read(args.stack, voxel=args.voxel, n=args.nodes)
frames = stack.surfaces[: args.frames]
movie = rl.Movie(frames, [FRAME * number for number in range(len(frames))])
ops = rl.Operators(movie.at(0), adaptive=not args.paper)
area = ops.integrate(1)


def rates(t, x, u, v):
    return 4e-4 * area * rl.lap(u) + A - u + u * u * v, 1.6e-2 * area * rl.lap(v) + B - u * u * v


initial = {"u": A + B + 0.1 * ops.surface.random(), "v": B / (A + B) ** 2}
problem = rl.Equation(ops, rates, motion=movie)
result = rl.solve(problem, initial, movie.times[-1], rtol=1e-3, save_every=FRAME, **args.saving)

result.plot("u", args.output / "u.png")
rl.plot_run(args.output, args.output / "droplet.gif")
finish(args, nodes=result.surface.size, u_range=value_range(result.fields["u"]), **result.summary)
