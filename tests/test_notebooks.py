"""In a real Jupyter kernel."""

import base64
import io
import os
import signal
import time

import nbformat
import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel
from nbclient import NotebookClient
from PIL import Image
from support import ENVIRONMENT, PRELUDE, ROOT, finish, script, start

import rbfloi_par as rl

MARKUP = "<script src=x>"


def picture_in(html):
    return np.array(
        Image.open(io.BytesIO(base64.b64decode(html.split("base64,")[1].split('"')[0]))).convert("RGB"), int
    )


def coloured(pixels):
    return (np.ptp(pixels, axis=2) > 20).mean()


def test_the_tutorial_runs_and_finds_the_diffusivity(tmp_path):
    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", 4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(area, result.errors['u'], fitted, *computed)"))
    NotebookClient(notebook, timeout=300).execute(cwd=tmp_path, env=ENVIRONMENT)
    area, error, fitted, *means = map(float, notebook.cells[-1].outputs[0].text.split())
    assert area == pytest.approx(4 * np.pi, 0.01) and 0 < error < 1e-4 and fitted == pytest.approx(1, 0.015)
    assert np.allclose(means, [0.2187005, 0.4665576, 0.6128561], atol=3e-3)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    surface, equation, result = (o.data["text/html"] for o in outputs if "text/html" in o.get("data", ()))
    assert "spacing" in surface and "rates" in equation and f"error {error:.1e}" in result
    assert coloured(picture_in(surface)) > 0.3 and coloured(picture_in(result)) > 0.3
    log = "".join(output.get("text", "") for output in outputs)
    assert "\r[####" in log and "warning" not in log and (tmp_path / "out" / "bleach.html").exists()


SLOW = """
import time
ops = rl.Operators(rl.shapes.sphere(300))
problem = rl.Equation(ops, lambda t, x, u: rl.lap(u))
z = ops.surface.points[:, 2]

def dawdle(t, fields):
    if t > 0.05:
        print("running", flush=True)
        time.sleep(0.2)

def run(**options):
    return rl.solve(problem, {"u": z}, 1.0, 0.002, "sbdf3", **options)
"""


def test_an_interrupt_leaves_the_kernel_usable_and_a_checkpoint(tmp_path):
    manager, client = start_new_kernel(cwd=tmp_path, env=ENVIRONMENT)

    def execute(source):
        """Interrupts it once it says that it is running."""
        texts = []

        def listen(message):
            texts.append(message["content"].get("text", ""))
            if "running" in texts[-1] and "running" not in "".join(texts[:-1]):
                manager.interrupt_kernel()

        reply = client.execute_interactive(source, timeout=120, output_hook=listen, stop_on_error=False)["content"]
        return reply.get("ename", reply["status"]), "".join(texts)

    try:
        assert execute(PRELUDE + SLOW)[0] == "ok"
        assert execute("run(monitor=dawdle)")[0] == "KeyboardInterrupt"
        status, log = execute("run(monitor=dawdle, output='out')")
        assert status == "KeyboardInterrupt" and "stopped by an interrupt" in log
        assert 0.05 < rl.load(tmp_path / "out").t < 0.09
        assert execute("print('running', flush=True)\nwhile True: pass")[0] == "KeyboardInterrupt"
        assert (
            execute("assert abs(run(output='out', resume=True).fields['u'] - np.exp(-2) * z).max() < 1e-4")[0] == "ok"
        )
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert np.allclose(rl.load(tmp_path / "out").times, np.linspace(0, 1, 21))


def test_an_interrupt_of_one_rank_stops_all_with_a_checkpoint(tmp_path):
    source = """
import os, signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
try:
    run(output="out", monitor=lambda t, fields: comm.rank == 1 and t > 0.061 and os.kill(os.getpid(), signal.SIGINT))
except KeyboardInterrupt:
    print("interrupted at", round(rl.load("out").t, 6))
"""
    assert finish(start(2, "-c", PRELUDE + SLOW + source, cwd=tmp_path)).count("interrupted at 0.062") == 2


def test_a_second_interrupt_does_not_wait_for_the_step(sphere):
    def rates(t, x, u):
        for _ in range(2 * (t > 0.5 and is_stepping[0])):
            os.kill(os.getpid(), signal.SIGINT)
            time.sleep(0.01)
            survived.append(t)
        return -u

    def begin(t, fields):
        is_stepping[0] = t > 0.3

    survived, is_stepping = [], [False]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            rl.solve(rl.Equation(sphere, rates), {"u": 1.0}, 1.0, max_step=0.1, monitor=begin)
        assert len(survived) == 1 and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert np.allclose(rl.solve(rl.Equation(sphere, lambda t, x, u: -u), {"u": 1.0}, 1.0).fields["u"], np.exp(-1), 1e-4)


def test_an_interrupt_at_any_moment_is_raised_as_one_and_damages_nothing():
    source = """
        import gc, signal, time
        signal.signal(signal.SIGINT, signal.default_int_handler)

        def interrupt(*arguments):
            for _ in range(2):  # a run holds the first one back
                signal.getsignal(signal.SIGINT)(*arguments)

        signal.signal(signal.SIGALRM, interrupt)
        ops = rl.Operators(rl.shapes.sphere(600))
        z = ops.surface.points[:, 2]
        problem = rl.Equation(ops, lambda t, x, u: rl.div((1 + u * u) * rl.grad(u)) - u + z)
        uses = (
            lambda: rl.eigenpairs(ops, 4)[0],
            lambda: rl.Surface(ops.surface.points).normals,
            lambda: rl.solve(problem, {"u": z}, 0.05).fields["u"],
        )
        for use in uses:
            use()
            began = time.perf_counter()
            before = use()
            interrupts = 0
            for delay in np.linspace(0.01, 0.9, 25) * (time.perf_counter() - began):
                try:
                    signal.setitimer(signal.ITIMER_REAL, delay)
                    use()
                    signal.setitimer(signal.ITIMER_REAL, 0)
                except KeyboardInterrupt:
                    interrupts += 1
            gc.collect()
            rl.Operators(ops.surface).laplacian  # frees what PETSc has queued
            assert interrupts and np.allclose(use(), before, atol=1e-9)
    """
    script(0, source)


def test_summaries_keep_names_as_text_and_ask_nothing_of_other_ranks():
    surface = rl.shapes.hemisphere(300)
    surface.data[MARKUP] = surface.points[:, 0]
    problem = rl.ReactionDiffusion(rl.Operators(surface), {MARKUP: 1.0})
    result = rl.solve(problem, {MARKUP: surface.points[:, 0]}, 0.1)
    for shown in (surface, problem, result):
        assert "&lt;script src=x&gt;" in shown._repr_html_() and "<script" not in shown._repr_html_()
    assert coloured(np.array(Image.open(io.BytesIO(result.plot(MARKUP)._repr_png_())).convert("RGB"), int)) > 0.3
    source = "result = run()\nif comm.rank == 0: print(*(o._repr_html_() for o in (ops.surface, problem, result)))"
    assert finish(start(2, "-c", PRELUDE + SLOW + source)).count(">300</td>") == 3
