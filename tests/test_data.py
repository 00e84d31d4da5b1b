"""Data as people hold them. Each gives the fit of clean arrays, or is refused with its cause."""

import array
import collections
import contextlib
import datetime
import decimal
import fractions

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, compilations
from scipy.optimize import OptimizeWarning

import arcjax
from arcjax import curve_fit

pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")

X = np.arange(1.0, 13)
Y = np.array([5.0, 9, 8, 15, 14, 21, 20, 27, 29, 28, 36, 35])
line = lambda x, slope, offset: slope * x + offset
LINE = np.polyfit(X, Y, 1)

DTYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", "f8", "g"]
JUNK = 120  # what a mask hides


def containers():
    """Functions of an array. Those of the second list also take a mask."""
    native = lambda v: v.astype(v.dtype.newbyteorder("="))
    objects = lambda kind: lambda v: [kind(int(entry)) for entry in v]
    plain = [
        np.array,
        list,
        tuple,
        pd.Series,
        lambda v: pd.Index(v.astype(float)),
        lambda v: v[:, None],
        lambda v: np.repeat(v, 2)[::2],
        lambda v: v.astype(object),
        lambda v: np.rec.fromarrays([v, v], names="a,b")["b"],
        lambda v: jnp.asarray(native(v).astype(np.float32)),
        lambda v: collections.deque(v),
        lambda v: array.array("d", v),
        objects(decimal.Decimal),
        objects(fractions.Fraction),
    ]
    masking = [np.ma.array, lambda v, mask: list(np.ma.array(v, mask=mask))]
    with contextlib.suppress(ImportError):
        import pint
        import xarray
        from astropy import nddata, table, units
        from astropy.utils.masked import Masked

        registry = pint.UnitRegistry()
        plain += [xarray.DataArray, table.Column, lambda v: units.Quantity(v, "m", dtype=float)]
        masking += [
            Masked,
            lambda v, mask: table.MaskedColumn(v, mask=mask),
            lambda v, mask: nddata.NDData(v, mask=mask),
            lambda v, mask: nddata.CCDData(v, mask=mask, unit="m"),
            lambda v, mask: registry.Quantity(np.ma.array(v, mask=mask), "m"),
        ]
    return plain, masking


def with_blanks(random, values, gaps):
    """As NaN, `None` or `pd.NA`, each of which needs nan_policy="omit"."""
    entries = [None if gap else float(entry) for entry, gap in zip(values, gaps, strict=True)]
    forms = [
        entries,
        np.array(entries, float),
        pd.array(entries, "Float32"),
        pd.array(entries, "Int16"),
    ]
    return forms[random.integers(len(forms))]


@pytest.mark.parametrize("x64", [True, False])
def test_any_container_gives_the_clean_fit_or_names_the_cause(x64):
    random, (plain, masking) = np.random.default_rng(13), containers()
    pick = lambda choices: choices[random.integers(len(choices))]
    model = lambda x, a, b: a * x.ravel() ** 2 + b
    refusals = 0
    for _ in range(300):
        clean = {"xdata": X, "ydata": Y, "sigma": 1 + X % 3}
        given, kept, blank = {}, np.ones(X.size, bool), []
        for name, values in clean.items():
            dtype = np.dtype(pick(DTYPES)).newbyteorder(pick("<>"))
            gaps, kind = random.random(X.size) < 0.15, pick(["plain", "plain", "masked", "blank"])
            if kind == "plain":
                wrap = pick(plain)
                # Pandas takes only the machine's byte order.
                given[name] = wrap(
                    values.astype(dtype.newbyteorder("=") if wrap is pd.Series else dtype)
                )
                continue
            kept &= ~gaps
            if kind == "masked":
                given[name] = pick(masking)(np.where(gaps, JUNK, values).astype(dtype), mask=gaps)
            else:
                given[name] = with_blanks(random, values, gaps)
                blank += [name] * bool(gaps.any())
        policy = pick(["raise", "omit", "omit"])
        with jax.enable_x64(x64):
            try:
                fit = curve_fit(model, **given, nan_policy=policy)
            except ValueError as error:
                assert policy == "raise" and any(f"`{name}` is nan" in str(error) for name in blank)
                refusals += 1
                continue
            found = jax.device_get((fit.params, fit.stderr, fit.dof))
        x, y, sigma = (values[kept] for values in clean.values())
        params, covariance = np.polyfit(x**2, y, 1, w=1 / sigma, cov=True)
        close(found[:2], [params, np.diag(covariance) ** 0.5], 1e-9 if x64 else 1e-4)
        assert found[2] == kept.sum() - 2
    assert 10 < refusals < 100


@pytest.mark.parametrize("dtype", [">f8", ">i2", np.longdouble, np.uint8])
def test_args_and_starts_of_any_byte_order_and_width(dtype):
    residuals = lambda p, y: line(X, *p) - y.astype(float)
    for y in (Y, Y.astype(dtype)):
        close(arcjax.least_squares(residuals, np.ones(2, dtype), (y,)).x, LINE)
        fit = curve_fit(lambda _, a, b, x: a * (x - 20) + b, None, y, args=(X.astype(y.dtype),))
        close(fit.params, np.polyfit(X - 20, Y, 1))


def test_masked_args_are_honoured_by_a_fit_and_refused_elsewhere():
    z, kept = np.ma.masked_equal(np.where(X == 1, -999, X), -999), X > 1
    for model, predictor in [
        (lambda x, a, b, z: a * jnp.log(z) * x + b, np.log(X) * X),
        (lambda x, a, b, z: a * (z - z.mean()) * x + b, (X - X[kept].mean()) * X),
    ]:
        fit = curve_fit(model, X, Y, args=(z,))
        close(fit.params, np.polyfit(predictor[kept], Y[kept], 1))
        assert np.isnan(fit.predict(X)[0])
    with pytest.raises(ValueError, match="`args`.*masked"):
        arcjax.minimize(lambda x, z: jnp.sum((x - z) ** 2), 0.0, (z,))


ROW_MODELS = {
    "first": lambda t: t - t[0],
    "mean": lambda t: t - t.mean(),
    "count": lambda t: t / len(t),
    "running": lambda t: t.cumsum(),
    "numpy": lambda t: np.log(t) - np.median(t),
}


@pytest.mark.parametrize("name", ROW_MODELS)
def test_an_omitted_row_does_not_reach_the_model(name):
    feature, kept = ROW_MODELS[name], (X > 1) & (X != 5)
    x, y = np.where(X == 5, np.nan, X), np.where(X == 1, np.nan, Y)
    fit = curve_fit(lambda t, a, b: a * feature(t) + b, x, y, nan_policy="omit")
    close(fit.params, np.polyfit(feature(X[kept]), Y[kept], 1))
    close(fit.result.residuals, np.insert(fit.predict(X[kept]) - Y[kept], [0, 3], 0))


def test_gaps_need_no_new_program_where_rows_are_independent():
    def fit(gaps):
        x = np.where(gaps, -1, X)  # outside the model's domain
        found = curve_fit(lambda t, a, b: a * jnp.sqrt(t) + b, x, np.ma.array(Y, mask=gaps))
        close(jax.device_get(found.params), np.polyfit(X[~gaps] ** 0.5, Y[~gaps], 1))

    fit(X == 3)
    with compilations() as compiled:
        fit(X % 4 == 0)
    assert not compiled


def test_a_model_with_rows_of_its_own_gets_them_all():
    y, kept = np.where(X == 3, np.nan, Y), X != 3
    fit = curve_fit(lambda t, a, b: a * t * X + b, X, y, nan_policy="omit")
    close(fit.params, np.polyfit(X[kept] ** 2, Y[kept], 1))
    with pytest.warns(OptimizeWarning, match="neighbour"):
        curve_fit(lambda t, a: a * t.mean() * X, np.where(kept, X, np.nan), Y, nan_policy="omit")


def test_traced_gaps_leave_the_first_and_last_rows_true():
    fit = lambda t: curve_fit(lambda t, a, b: a * (t - t[0]) + b * t[-1], t, Y, nan_policy="omit")
    slope, offset = np.polyfit(X[1:-1] - 2, Y[1:-1], 1)
    close(jax.jit(fit)(np.where((X == 1) | (X == 12), np.nan, X)).params, [slope, offset / 11])


def test_masked_pixels_stay_on_the_grid():
    grid, hidden = np.indices((4, 5)).astype(float), np.eye(4, 5, dtype=bool)
    blurred = lambda x, a: a * (x[0] + jnp.roll(x[1], 1, 1))
    image = np.ma.array(np.where(hidden, 99, blurred(grid, 2.0)), mask=hidden)
    fit = curve_fit(blurred, grid, image)
    close([*fit.params, fit.dof], [2, 15])


def test_an_infinite_error_leaves_a_value_out_and_its_row_in():
    kept = X != 4
    fit = curve_fit(lambda t, a, b: a * t.cumsum() + b, X, Y, sigma=np.where(kept, 1, np.inf))
    params, covariance = np.polyfit(X.cumsum()[kept], Y[kept], 1, cov=True)
    close([fit.params, *fit.covariance], [params, *covariance])


def test_a_gap_is_left_out_of_a_covariance_matrix():
    covariance, kept = 0.5 ** np.abs(X - X[:, None]), X != 4
    fit = curve_fit(line, X, np.ma.array(Y, mask=~kept), sigma=covariance)
    close(fit.params, curve_fit(line, X[kept], Y[kept], sigma=covariance[kept][:, kept]).params)


def test_units_are_converted_or_refused():
    u, pint = pytest.importorskip("astropy.units"), pytest.importorskip("pint").UnitRegistry()
    error = 0.1 / np.sqrt(np.sum((X - X.mean()) ** 2))
    for y, sigma in [
        (Y * u.V, 100 * u.mV),
        (Y * u.V, 1e4 * np.eye(12) * u.mV**2),
        (Y * u.ABmag, 100 * u.mmag),
        ([1e3 * v * u.mV if i else v * u.V for i, v in enumerate(Y)], 0.1),
        (pint.Quantity(Y, "degC"), pint.Quantity(0.18, "degF")),
        (Y.astype("m8[m]"), np.timedelta64(6, "s")),
    ]:
        fit = curve_fit(line, X * u.m, y, sigma=sigma, absolute_sigma=True)
        close([*fit.params, fit.stderr[0]], [*LINE, error])
    close(fit.predict([100, 250] * u.cm), np.polyval(LINE, [1, 2.5]))
    with pytest.raises(ValueError, match="`xdata` is in 's'"):
        fit.predict(X * u.s)
    with pytest.raises(ValueError, match="`sigma` is in 's'"):
        curve_fit(line, X, Y * u.V, sigma=1 * u.s)
    with pytest.raises(ValueError, match="`args`.*'cm'.*'m'"):
        curve_fit(lambda x, a, origin: a * (x - origin), X * u.m, Y, args=(5 * u.cm,))


def test_dates_count_in_a_chosen_unit_and_are_otherwise_refused():
    days = np.datetime64("1970-01-01") + X.astype(int).astype("m8[D]")
    for dates in (days, days.tolist(), X.astype("m8[D]"), X.astype("m8[s]")):
        close(curve_fit(line, dates, Y).params, LINE)
    fit = curve_fit(line, np.where(X == 2, np.datetime64("NaT", "D"), days), Y, nan_policy="omit")
    kept = np.polyfit(X[X != 2], Y[X != 2], 1)
    close(fit.predict(pd.to_datetime(["1970-01-03 12:00"])), np.polyval(kept, [2.5]))
    with pytest.raises(ValueError, match="`xdata` is nan at row 1"):
        curve_fit(line, np.where(X == 2, np.datetime64("NaT", "D"), days), Y)
    stamps, nanoseconds = pd.Series(days), days.astype("M8[ns]")
    zoned, python = stamps.dt.tz_localize("UTC"), [datetime.timedelta(day) for day in X]
    for dates in (stamps, stamps.where(X != 2), stamps - stamps[0], zoned, python, nanoseconds):
        with pytest.raises(TypeError, match="`xdata` holds dates"):
            curve_fit(line, dates, Y, nan_policy="omit")


LOSSES_IN_FLOAT32 = {
    "`xdata` varies": lambda: curve_fit(line, 1_700_000_000 + np.arange(12), Y),
    "`ydata` varies": lambda: curve_fit(line, X, 1e7 + Y / 100),
    "`ydata` is rounded": lambda: curve_fit(line, X, Y / 7, sigma=1e-9, absolute_sigma=True),
    "`ydata` has the size": lambda: curve_fit(line, X, 1e-50 * Y),
    "`sigma` has the size": lambda: curve_fit(line, X, Y, sigma=1e-50),
    "`xdata` holds.*int32": lambda: curve_fit(
        lambda d, a: a * d["t"], {"t": X.astype(int) << 40}, Y
    ),
    "`args` holds.*int32": lambda: arcjax.minimize(
        lambda x, n: x**2 * n[0], 1.0, np.array([2**40])
    ),
    "`args` varies": lambda: arcjax.least_squares(lambda a, t: a * t - Y, 1.0, 1.7e9 + X),
}


@pytest.mark.parametrize("message", LOSSES_IN_FLOAT32)
def test_float32_refuses_to_lose_digits(message):
    with jax.enable_x64(False), pytest.raises(ValueError, match=f"{message}.*jax_enable_x64"):
        LOSSES_IN_FLOAT32[message]()


def test_a_slight_loss_of_digits_warns():
    with jax.enable_x64(False), pytest.warns(OptimizeWarning, match="`ydata`.*of its range"):
        close(curve_fit(line, X, 1e3 + Y / 1e3).params[0], LINE[0] / 1e3, 1e-5)
    with pytest.raises(ValueError, match="`xdata` varies.*float64"):
        curve_fit(line, 2**62 + np.arange(12), Y)


def test_integer_columns_do_not_wrap_around_and_may_still_index():
    years, group = 2000 + 5 * np.arange(12), np.arange(12) % 2
    model = lambda d, a, b, c: a * d["year"] ** 3 / 1e9 + jnp.stack([b, c])[d["group"]]
    with jax.enable_x64(False):
        fit = curve_fit(model, {"year": years, "group": group}, years**3 / 1e9 + group)
    close(fit.params, [1, 0, 1], 1e-3)


NUMPY_MODELS = {
    "log": lambda x: np.log(x),
    "mask": lambda x: jnp.zeros(12).at[jnp.log(x) > 1].set(x[x > np.e]),
    "branch": lambda x: x if x.max() > 5 else -x,
    "in place": lambda x: np.subtract(x, 1, out=x),
}


@pytest.mark.parametrize("name", NUMPY_MODELS)
def test_a_model_may_treat_x_as_data(name):
    feature = NUMPY_MODELS[name]
    model = lambda x, a, b: a * feature(x) + b
    for x in (X.copy(), X[::-1].copy()):
        at = np.array(feature(x.copy()))
        fits = jax.vmap(lambda y, x=x: curve_fit(model, x, y))(np.stack([Y, 2 * Y]))
        fit, plain = curve_fit(model, x, Y), curve_fit(line, at, Y)
        close([fit.params, fits.params[1] / 2], [plain.params] * 2)
        close(fit.band(x), plain.band(at))


def test_a_table_gives_its_columns_by_name():
    site = np.where(X % 2 == 0, "north", "south")
    columns = {"u": X, "site": site, "unused": np.where(X == 2, np.nan, X)}
    frame = pd.DataFrame(columns | {"when": pd.date_range("2020", periods=12)})
    tables = [frame, dict(frame), columns, pd.DataFrame(columns).to_records()]
    with contextlib.suppress(ImportError):
        from astropy.table import Table

        tables += [Table(columns), frame.to_xarray()]
    expected = np.linalg.lstsq(np.c_[X, site == "north"], Y)[0]
    for table in tables:
        fit = curve_fit(
            lambda d, a, b: a * d["u"] + b * np.where(d["site"] == "north", 1.0, 0), table, Y
        )
        close(fit.params, expected)
    close(fit.predict(pd.DataFrame({"u": [2.0], "site": ["north"]})), [expected @ [2, 1]])
    with pytest.raises(ValueError, match=r"lacks the columns \['site'\]"):
        fit.predict({"u": X})
    with pytest.raises(KeyError, match="no column 'v'"):
        curve_fit(lambda d, a: a * d["v"], frame, Y)

    by_attribute = lambda d, a, b: a * d.u + b
    close(curve_fit(by_attribute, frame, Y, nan_policy="omit").params, LINE)
    assert curve_fit(lambda d, a: a * d["u"], columns, Y, nan_policy="omit").dof == 10
    days = lambda d, a, b: a * ((d["when"] - d["when"][0]) / np.timedelta64(1, "D") + 1) + b
    close(curve_fit(days, frame, Y).params, LINE)
    whole = pd.DataFrame({"T": X, "one": 1})
    close(curve_fit(lambda x, a, b: a * x.T[0] + b * x[:, 1], whole, Y).params, LINE)


@pytest.mark.parametrize(
    "xdata, taken",
    [
        (pd.Series(X), lambda x: x.values),
        (pd.DataFrame({"u": X}), lambda x: np.zeros(len(x)) + x.iloc[:, 0]),
        (pd.DataFrame({"u": X, "site": "a"}), lambda x: x["u"].to_numpy() * (x.site.values == "a")),
    ],
)
def test_a_model_may_take_arrays_out_of_pandas(xdata, taken):
    close(curve_fit(lambda x, a, b: line(taken(x), a, b), xdata, Y).params, LINE)


def test_a_table_in_args_is_read_by_name_or_as_one_array():
    frame = pd.DataFrame({"x": X, "y": Y})
    residuals = lambda p, rows: line(rows["x"], *p) - rows["y"]
    close(arcjax.least_squares(residuals, [1, 1], (frame,)).x, LINE)
    with compilations() as compiled:
        for table in (frame.assign(site="a"), np.rec.fromarrays([X, Y.astype(">f8")], names="x,y")):
            close(arcjax.least_squares(residuals, [1, 1], (table,)).x, LINE)
        close(arcjax.least_squares(residuals, [1, 1], (frame.assign(y=2 * Y),)).x, 2 * LINE)
    assert not compiled
    by_place = lambda p, rows: 1 / len(rows) * (line(rows[:, 0], *p) - rows[:, 1])
    close(arcjax.least_squares(by_place, [1, 1], (frame,)).x, LINE)
    fit = curve_fit(lambda _, a, b, rows: line(rows.x, a, b), frame, Y, args=(frame,))
    close(fit.params, LINE)
    above = arcjax.minimize(lambda p, _: p, 50.0, (frame,), ineq=lambda p, rows: p - rows["y"])
    close(above.x, Y.max(), 1e-6)
    with pytest.raises(KeyError, match="`args` has no column 'y'"):
        arcjax.least_squares(residuals, [1, 1], (frame[["x"]],))
