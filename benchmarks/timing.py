import time


def best(function, repeats=3):
    """The shortest of several runs in seconds, and what the function returned."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return min(times), result


def seconds(value):
    return f"{1e3 * value:.3g} ms" if value < 1 else f"{value:,.3g} s" if value < 1000 else f"{value:,.0f} s"


def faster(ours, theirs):
    return f"{theirs / ours:,.{int(theirs < 100 * ours)}f}x ({seconds(ours)} against {seconds(theirs)})"


def cost(ours, base):
    return f"{ours / base:.2f}x ({seconds(ours)} against {seconds(base)})"


def show(rows):
    for what, measured, target in rows:
        print(f"  {what:<62} {measured:<46} {target}", flush=True)
