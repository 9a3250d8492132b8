"""Progress bars, which the host or a compiled loop feeds."""

from typing import Any

import jax
import jax.numpy as jnp


def check_progress(progress: Any) -> bool:
    """A driver's argument `progress`."""
    if callable(progress):
        raise TypeError(
            "`progress` only turns a bar on. To have a function called during a solve, give it to "
            "fo.minimize as `callback`."
        )
    return bool(progress)


def open_bar(name: str, total: int, unit: str) -> Any:
    """A tqdm bar: a widget in Jupyter, and text elsewhere."""
    from tqdm.auto import tqdm  # slow to import, and seldom wanted

    return tqdm(total=total, desc=name, unit=unit, dynamic_ncols=True)


class StepBar:
    """The bar of one solve, which may end before its total."""

    def __init__(self, name: str, total: int) -> None:
        self._bar = open_bar(name, total, "step")

    def show(self, steps: int, residual: Any) -> None:
        if residual is not None:
            self._bar.set_postfix_str(f"residual {float(residual):.2e}", refresh=False)
        self._bar.update(max(steps - self._bar.n, 0))

    def close(self, finished: bool) -> None:
        """In Jupyter a bar that closes short of its total turns red, as for an interruption."""
        if finished:
            self._bar.total = self._bar.n
            if hasattr(self._bar, "container"):  # a widget, which has its own copy of the total
                self._bar.container.children[1].max = self._bar.n
        self._bar.close()


@jax.custom_batching.custom_vmap
def _furthest(news: Any) -> Any:
    """The numbers of a report; under `vmap`, the largest of all lanes, so that there is one bar."""
    return news


@_furthest.def_vmap
def _of_lanes(size: int, batched: Any, news: Any) -> Any:
    news = _furthest(jax.tree.map(lambda a, many: a.max(0) if many else a, news, batched[0]))
    return news, jax.tree.map(lambda _: False, news)


class Bar:
    """The bar of one compiled program. It opens at the first report of each call."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._bar: StepBar | None = None

    def report(self, steps: jax.Array, total: Any, residual: jax.Array | None = None) -> None:
        """Report the first 32 steps, then 16 for each doubling, but at least every 0.5 %."""
        steps, total, residual = _furthest(jax.lax.stop_gradient((steps, total, residual)))
        stride = jnp.left_shift(1, jnp.maximum(27 - jax.lax.clz(steps), 0))
        stride = jnp.clip(jnp.asarray(total, jnp.int32) // 200, 1, stride)
        jax.lax.cond(
            steps % stride == 0,
            lambda: jax.debug.callback(self._show, steps, total, residual),
            lambda: None,
        )

    def finish(self, steps: jax.Array, total: Any, residual: jax.Array) -> None:
        """Show the last step, and close."""
        jax.debug.callback(self._close, *_furthest(jax.lax.stop_gradient((steps, total, residual))))

    def _show(self, steps: Any, total: Any, residual: Any) -> None:
        self._opened(total).show(int(steps), residual)

    def _close(self, steps: Any, total: Any, residual: Any) -> None:
        self._show(steps, total, residual)
        self._opened(total).close(finished=True)
        self._bar = None

    def _opened(self, total: Any) -> StepBar:
        self._bar = self._bar or StepBar(self._name, int(total))
        return self._bar
