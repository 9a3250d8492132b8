"""A sweep resumes from what it has saved."""

import pathlib
import shutil
import signal
import subprocess
import sys
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import close, identical

import jaxopt_fo as fo

pytestmark = pytest.mark.x64
STORED = pathlib.Path(__file__).parent / "stored" / "sweep-format-1"


def fun(x, case, shift):
    return jnp.sum(case * (x - shift) ** 2)


def sweep(folder, **changes):
    arguments = {
        "fun": fun,
        "starts": np.arange(6.0).reshape(3, 2),
        "method": fo.nesterov(L=8.0, restart="gradient"),
        "cases": np.array([1.0, 2.0, 3.0, 3.5]),
        "args": (0.5,),
        "tol": 1e-6,
    }
    return fo.sweep(**(arguments | changes), checkpoint=folder)


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.iterdir()}


@pytest.fixture
def saved(tmp_path):
    return shutil.copytree(STORED, tmp_path / "saved")


def test_format_1_opens_and_nothing_is_computed_again(saved):
    before = stamps(saved)
    close(sweep(saved), sweep(None))
    assert stamps(saved) == before


@pytest.mark.parametrize("version", [2, 3])
def test_later_formats_open_and_nothing_is_computed_again(tmp_path, version):
    folder = shutil.copytree(STORED.with_name(f"sweep-format-{version}"), tmp_path / "saved")
    before, result = stamps(folder), sweep(folder, bounds=(1, [5, 9]), record="value", max_steps=30)
    assert stamps(folder) == before and result.history.value.shape == (4, 3, 31)
    identical(result.x, np.ones((4, 3, 2)))


@pytest.mark.parametrize("lost", [0, 1])
def test_format_1_of_the_default_method_opens_and_resumes(tmp_path, lost):
    folder = shutil.copytree(STORED.with_name("sweep-format-1-default"), tmp_path / "saved")
    for part in sorted(folder.iterdir())[:lost]:
        part.unlink()
    before = stamps(folder)
    valley = lambda x, case: jnp.sum(case * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    starts, cases = np.arange(6.0).reshape(3, 2) - 2.5, np.array([1.0, 10.0, 30.0, 100.0])
    result = fo.sweep(valley, starts, None, cases, checkpoint=folder)
    assert result.success.all() and (lost or stamps(folder) == before)
    close(result.x, np.ones((4, 3, 2)), 1e-6)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(1e-6).tobytes(), np.float64(1e-5).tobytes()),
    ],
)
def test_a_damaged_part_is_computed_again(tmp_path, damage):
    whole, part = sweep(tmp_path), min(tmp_path.iterdir())
    part.write_bytes(damage(part.read_bytes()))
    with pytest.warns(UserWarning, match="damaged"):
        identical(sweep(tmp_path), whole)
    identical(sweep(tmp_path), whole)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"tol": 1e-7}, "`tol`"),
        ({"args": (0.6,)}, "`args`"),
        ({"cases": np.array([1.0, 2.0, 3.1, 3.5])}, "`cases`"),
        ({"starts": np.arange(4.0).reshape(2, 2)}, "`starts`"),
        ({"method": fo.nesterov(L=8.0)}, "the method"),
        ({"method": fo.nesterov(L=8.1, restart="gradient")}, "the method"),
        ({"fun": lambda *args: 1.001 * fun(*args)}, "the objective"),
    ],
)
def test_another_sweep_is_refused_and_nothing_is_lost(saved, changes, words):
    before = stamps(saved)
    with pytest.raises(ValueError, match=words):
        sweep(saved, **changes)
    assert stamps(saved) == before


def below(normal):
    return fo.Constraint(lambda x, *_: jnp.array(normal) @ x, upper=0.25)


def with_object(entry):
    data = types.SimpleNamespace(y=np.full(5000, 0.5))
    data.y[1234] = entry
    return {"fun": lambda x, case, data: fun(x, case, data.y[1233:1235]), "args": (data,)}


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize(
    "pair",
    [
        [{"constraints": below(a), "method": None} for a in ([1.0, 0.0], [0.0, 1.0])],
        [with_object(entry) for entry in (0.5, 0.51)],
        [{"fun": lambda x, c, s, k=k: fun(x, c, s + k * (c == 2))} for k in (0.0, 0.1)],
    ],
)
def test_a_checkpoint_belongs_to_one_sweep_with_any_jax(pair, upgraded, tmp_path, monkeypatch):
    first, before = sweep(tmp_path, **pair[0]), stamps(tmp_path)
    if upgraded:
        monkeypatch.setattr(jax, "__version__", "99")
    with pytest.raises(ValueError, match="another sweep"):
        sweep(tmp_path, **pair[1])
    identical(sweep(tmp_path, **pair[0]), first)
    assert stamps(tmp_path) == before


def test_an_optax_method_is_known_by_what_it_computes(tmp_path):
    sweep(tmp_path, method=optax.sgd(0.1))
    for other in (optax.sgd(0.11), optax.sgd(0.1, 0.5)):
        with pytest.raises(ValueError, match="the method"):
            sweep(tmp_path, method=other)


def test_bfloat16_survives(tmp_path):
    starts = jnp.ones((3, 2), "bfloat16")
    first, second = (sweep(tmp_path, starts=starts, tol=0.1).x for _ in range(2))
    assert second.dtype == "bfloat16"
    identical(first.astype(float), second.astype(float))


def test_the_command_line_resumes_after_ctrl_c_and_kill(tmp_path):
    flags = "--methods gradient_descent -n 400 --starts 8 --max-steps 1e4 --output . --kappas"
    command = [sys.executable, "-m", "jaxopt_fo", *flags.split(), *map(str, range(900, 930))]
    saving = [*command, "--checkpoint", "saved"]
    parts = lambda: len(list(tmp_path.glob("saved/*/*.npz")))
    # A child inherits an ignored SIGINT, as under nohup, but not a handled one.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for number, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
            before = parts()
            with subprocess.Popen(saving, cwd=tmp_path) as process:
                while parts() == before and process.poll() is None:
                    time.sleep(0.002)
                process.send_signal(number)
            assert process.returncode == status
    finally:
        signal.signal(signal.SIGINT, handler or signal.SIG_DFL)

    tables = []
    for arguments in (saving, command):
        subprocess.run(arguments, check=True, cwd=tmp_path)
        tables.append((tmp_path / "condition_sweep.csv").read_text())
    assert tables[0] == tables[1]
