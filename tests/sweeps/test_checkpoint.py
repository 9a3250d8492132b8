"""A sweep resumes from what it has saved."""

import dataclasses
import pathlib
import shutil
import signal
import subprocess
import sys
import time
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from battery import close, identical, interruptible

import jaxopt_fo as fo
from jaxopt_fo.backend.fingerprint import fingerprint
from jaxopt_fo.backend.versions import enable_x64
from jaxopt_fo.sweeps import devices, identity, plan

pytestmark = pytest.mark.x64
STORED = pathlib.Path(__file__).parents[1] / "stored" / "sweep-format-1"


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


@pytest.mark.slow_cases
@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_later_formats_open_and_nothing_is_computed_again(tmp_path, version):
    folder = shutil.copytree(STORED.with_name(f"sweep-format-{version}"), tmp_path / "saved")
    before, result = stamps(folder), sweep(folder, bounds=(1, [5, 9]), record="value", max_steps=30)
    assert stamps(folder) == before and result.history.value.shape == (4, 3, 31)
    identical(result.x, np.ones((4, 3, 2)))


@pytest.mark.slow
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


@pytest.mark.slow_cases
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


def upgrade(monkeypatch):
    """Another release of JAX, in which the same sweep is another program."""
    real = identity.fingerprint
    monkeypatch.setattr(jax, "__version__", "99")
    monkeypatch.setattr(identity, "fingerprint", lambda *args: real(*args)._replace(digest="99"))


def below(normal):
    return fo.Constraint(lambda x, *_: jnp.array(normal) @ x, upper=0.25)


def with_object(entry):
    data = types.SimpleNamespace(y=np.full(5000, 0.5))
    data.y[1234] = entry
    return {"fun": lambda x, case, data: fun(x, case, data.y[1233:1235]), "args": (data,)}


@pytest.mark.slow_cases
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
        upgrade(monkeypatch)
    with pytest.raises(ValueError, match="another sweep"):
        sweep(tmp_path, **pair[1])
    identical(sweep(tmp_path, **pair[0]), first)
    assert stamps(tmp_path) == before


@pytest.mark.slow
def test_format_3_of_an_optax_method_opens_and_serves_no_other(tmp_path):
    folder = shutil.copytree(STORED.with_name("sweep-format-3-optax"), tmp_path / "saved")
    solve = lambda folder, step: sweep(folder, method=optax.sgd(step), max_steps=50)
    before = stamps(folder)
    stored, fresh = solve(folder, 0.1), solve(None, 0.1)
    close(stored, dataclasses.replace(fresh, diagnosis=stored.diagnosis))  # that format has none
    assert stamps(folder) == before
    close(solve(folder, 0.11), solve(None, 0.11))
    assert stamps(folder).items() > before.items()


def with_cg(entry):
    A = np.diag([1.0, entry])
    return jax.jit(lambda x: (x - jax.scipy.sparse.linalg.cg(A, jnp.ones(2))[0][1]) ** 2)


@pytest.mark.slow_cases
@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.parametrize(
    ("pair", "answers"),
    [
        ([(lambda x: (x - 6e4) ** 2, (0, top)) for top in (50001, 50000)], (50001, 50000)),
        ([(lambda x, t=t: (x - t) ** 2, None) for t in (50001, 50000)], (50001, 50000)),
        ([(with_cg(entry), None) for entry in (1.0, 2.0)], (1, 0.5)),
    ],
    ids=["bound", "number", "matrix"],
)
def test_the_least_change_never_gets_the_old_answer(pair, answers, upgraded, tmp_path, monkeypatch):
    def solve(fun, bounds):
        method = fo.gradient_descent(0.5)
        return fo.sweep(fun, [0.0], method, bounds=bounds, tol=1e-3, checkpoint=tmp_path).x[0]

    with enable_x64(False):
        assert solve(*pair[0]) == answers[0]
        if upgraded:
            upgrade(monkeypatch)
        try:
            assert solve(*pair[1]) == answers[1] and upgraded
        except ValueError as error:
            assert "another sweep" in str(error)


@pytest.mark.slow
def test_what_a_callback_computes_is_checked(tmp_path):
    settings = {"far slope": 2.0, "hole": np.nan}

    def on_host(x):
        error = np.asarray(x) - 0.5 + (settings["hole"] if x > 4 else 0)
        return error**2, (settings["far slope"] if x > 0.8 else 2) * error

    def solve(folder, step=0.1):
        return fo.sweep(fun, [1.0, 2.0, 5.0], optax.sgd(step), tol=1e-6, checkpoint=folder)

    both = lambda x: jax.pure_callback(on_host, (x, x), x)
    fun = jax.custom_jvp(lambda x: both(x)[0])
    fun.defjvp(lambda x, dx: (both(*x)[0], both(*x)[1] * dx[0]))
    assert solve(tmp_path).success.tolist() == [True, True, False]
    with pytest.raises(ValueError, match="another sweep"):
        solve(tmp_path, 0.3)
    settings["hole"], before = 0.0, stamps(tmp_path)
    assert solve(tmp_path).success.all() and len(stamps(tmp_path)) == len(before) + 1
    settings["far slope"] = 6.0  # the solutions stay, and the way to them changes
    identical(solve(tmp_path), solve(None))


def test_parts_come_on_one_core_and_no_draft_stays(tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "platform_and_workers", lambda _: (plan.CPU, 1))
    (tmp_path / "part-000000000000-1-killed.tmp").write_bytes(b"half")
    with mock.patch("os.fsync", side_effect=[None, None, OSError("full")]), pytest.raises(OSError):
        sweep(tmp_path)
    saved = stamps(tmp_path)
    assert [name[-4:] for name in saved] == [".npz"] * 2
    assert sweep(tmp_path).success.all() and stamps(tmp_path).items() > saved.items()


def test_a_digest_holds_no_address():
    make = lambda: jax.jit(lambda x: jax.lax.map(jax.checkpoint(jax.nn.relu), x) * np.arange(2))
    first, second = (fingerprint(make(), np.ones(2)) for _ in range(2))
    assert first == second and first.complete


def test_an_optax_method_is_known_by_what_it_computes(tmp_path):
    sweep(tmp_path, method=optax.sgd(0.1))
    for other in (optax.sgd(0.11), optax.sgd(0.1, 0.5)):
        with pytest.raises(ValueError, match="the method"):
            sweep(tmp_path, method=other)


def test_dtypes_that_numpy_lacks_survive(tmp_path):
    with_aux = lambda x, *rest: (fun(x, *rest), x.astype(jnp.float8_e5m2))
    options = {"fun": with_aux, "starts": jnp.ones((3, 2), "bfloat16"), "has_aux": True, "tol": 0.1}
    first, before = sweep(tmp_path, **options), stamps(tmp_path)
    second = sweep(tmp_path, **options)
    assert (second.x.dtype, second.aux.dtype) == ("bfloat16", "float8_e5m2")
    assert stamps(tmp_path) == before
    identical(*(jax.tree.map(lambda a: a.astype(float), (r.x, r.aux)) for r in (first, second)))


@pytest.mark.slow
def test_the_command_line_resumes_after_ctrl_c_and_kill(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "programs"))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    flags = "--methods gradient_descent -n 400 --starts 8 --max-steps 1e4 --output . --kappas"
    command = [sys.executable, "-m", "jaxopt_fo", *flags.split(), *map(str, range(900, 930))]
    saving = [*command, "--checkpoint", "saved"]
    parts = lambda: len(list(tmp_path.glob("saved/*/*.npz")))
    with interruptible():
        for number, status in ((signal.SIGINT, 130), (signal.SIGKILL, -9)):
            before = parts()
            with subprocess.Popen(saving, cwd=tmp_path) as process:
                while parts() == before and process.poll() is None:
                    time.sleep(0.002)
                process.send_signal(number)
            assert process.returncode == status

    tables = []
    for arguments in (saving, command):
        subprocess.run(arguments, check=True, cwd=tmp_path)
        tables.append((tmp_path / "condition_sweep.csv").read_text())
    assert tables[0] == tables[1]


def test_files_that_no_sweep_has_written_are_left_alone(tmp_path):
    (tmp_path / "part-00001.tmp").write_text("mine")
    (tmp_path / "part-2.npz").write_text("mine too")
    np.savez(tmp_path / "part-00000.npz", table=np.ones(3))
    before = stamps(tmp_path)
    for _ in range(2):
        assert sweep(tmp_path).success.all() and stamps(tmp_path).items() > before.items()


@pytest.mark.slow_cases
@pytest.mark.parametrize("is_in_data", [True, False])
def test_rows_in_another_order_never_get_the_old_answer(is_in_data, tmp_path, monkeypatch):
    def solve(y, folder):
        loss = (
            (lambda m, y: (m - y) ** 2) if is_in_data else lambda m, i: (m - jnp.asarray(y)[i]) ** 2
        )
        fun = fo.mean_loss(loss, y if is_in_data else np.arange(64))
        return fo.sweep(
            fun, [0.0], fo.gradient_descent(1e-3), steps=20, batch_size=8, checkpoint=folder
        )

    y = 100 + np.sin(np.arange(64.0))
    solve(y, tmp_path)
    upgrade(monkeypatch)
    y[[3, 40]] = y[[40, 3]]
    if is_in_data:
        with pytest.raises(ValueError, match="`data`"):
            solve(y, tmp_path)
    else:
        identical(solve(y, tmp_path).x, solve(y, None).x)
