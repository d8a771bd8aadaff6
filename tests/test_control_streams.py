"""NONMEM control streams of our own, against closed forms, hand-written models and plain Python."""

import dataclasses
import functools
import re
import warnings
from pathlib import Path

import hypothesis
import hypothesis.strategies as st
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, special, stats

import jaxode as jo
from jaxode._cli import main

EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "run1.mod"
TIMES = np.array([0.5, 2, 7.0])
DOSED = {"ID": 1, "TIME": [0, *TIMES], "AMT": [100, 0, 0, 0], "DV": [0, 3, 2, 1]}


@pytest.fixture
def read(tmp_path):
    def read(text, columns, options="", inputs=None, **keywords):
        if isinstance(columns, str):
            (tmp_path / "data.csv").write_text(columns)
        else:
            pd.DataFrame(columns).to_csv(tmp_path / "data.csv", index=False)
        head = f"$PROBLEM test\n$INPUT {inputs or ' '.join(columns)}\n$DATA data.csv IGNORE=@ {options}\n"
        (tmp_path / "run.mod").write_text(head + re.sub(r"\s*\|\s*", "\n", text))
        return jo.read_nonmem(tmp_path / "run.mod", **keywords)

    return read


def predicted(run):
    return np.asarray(jo.predict(run.model, run.data))


def ofv(run, **options):
    return run.fit(max_iterations=0, covariance=None, progress=False, **options).ofv


ERROR = "|$ERROR|Y=F+EPS(1)|$SIGMA 1"
PRED = "|$THETA 2|$SIGMA 1"


def three_compartments(depot):
    """The rate matrix, and the same model in each parameterisation."""
    k, k12, k21, k13, k31 = 0.3, 0.5, 0.2, 0.1, 0.04
    matrices = {1: np.array([[-k]]), 2: np.array([[-k - k12, k21], [k12, -k21]])}
    matrices[3] = np.array([[-k - k12 - k13, k21, k31], [k12, -k21, 0], [k13, 0, -k31]])
    (alpha, beta), (first, second, third) = (np.sort(-np.linalg.eigvals(matrices[n]).real)[::-1] for n in (2, 3))
    c, p, q = 1 + depot, 2 + depot, 3 + depot
    two = f"K={k}|K{c}{p}={k12}|K{p}{c}={k21}"
    flows = f"CL={10 * k}|V{c}=10|V{p}={10 * k12 / k21}"
    return matrices, {
        (1, 1): f"K={k}",
        (1, 2): f"CL={10 * k}|V=10",
        (2, 1): two,
        (2, 3): f"CL={10 * k}|V=10|Q={10 * k12}|VSS={10 + 10 * k12 / k21}",
        (2, 4): f"{flows}|Q={10 * k12}",
        (2, 5): f"ALPHA={alpha}|BETA={beta}|AOB={(alpha - k21) / (k21 - beta)}",
        (2, 6): f"ALPHA={alpha}|BETA={beta}|K{p}{c}={k21}",
        (3, 1): f"{two}|K{c}{q}={k13}|K{q}{c}={k31}",
        (3, 4): f"{flows}|Q{p}={10 * k12}|Q{q}={10 * k13}|V{q}={10 * k13 / k31}",
        (3, 6): f"ALPHA={first}|BETA={second}|GAMMA={third}|K{p}{c}={k21}|K{q}{c}={k31}",
    }


@pytest.mark.parametrize("depot", [0, 1])
def test_every_trans_has_the_same_rates(read, depot):
    matrices, codes = three_compartments(depot)
    for (size, trans), code in codes.items():
        advan = {1: 1, 2: 3, 3: 11}[size] + depot
        model = read(f"$SUB ADVAN{advan} TRANS{trans}|$PK|KA=1.5|{code}{ERROR}", DOSED).model.individual({}, {})
        names = list(model.initial())
        expected = matrices[size]
        if depot:
            expected = linalg.block_diag(-1.5, expected)
            expected[1, 0] = 1.5
        rates = [model.rhs(0.0, dict(zip(names, unit, strict=True))) for unit in np.eye(len(names))]
        np.testing.assert_allclose([[each[name] for each in rates] for name in names], expected, atol=1e-12)


@pytest.mark.parametrize(
    "code",
    [
        "$SUBS ADVAN2|$PK|KA=1.5|K=.3|SC=10",
        "$SUBS ADVAN7|$MODEL COMP=(CENTRAL) COMP=(GUT DEFDOSE)|$PK|K2T1=1.5|K13=.3|S1=10",
        "$SUBS ADVAN9 TOL=6|$MODEL COMP=DEPOT COMP=CENTRAL|$PK|P(1)=1.5|S2=10"
        "|$DES|DADT(DEPOT)=-P(1)*A(1)|DADT(2)=-DADT(1)-.3*A(2)",
    ],
)
def test_lag_and_bioavailability_in_three_kinds_of_advan(read, code):
    dose = 2 if "ADVAN7" in code else 1
    run = read(code.replace("$PK|", f"$PK|F{dose}=0.8|ALAG{dose}=1|") + ERROR, DOSED)
    since = np.maximum(TIMES - 1, 0)
    np.testing.assert_allclose(predicted(run)[1:], 10 * (np.exp(-0.3 * since) - np.exp(-1.5 * since)), atol=1e-10)


def test_saturable_elimination(read):
    run = read("$SUBR ADVAN10|$PK|VM=20|KM=30" + ERROR, DOSED)
    expected = 30 * special.lambertw(100 / 30 * np.exp((100 - 20 * TIMES) / 30)).real
    np.testing.assert_allclose(predicted(run)[1:], expected, rtol=1e-6)


def test_urine_in_the_output_compartment(read):
    columns = {
        "ID": 1,
        "TIME": [0, 1, 3, 4, 6],
        "AMT": [100, 0, 0, 0, 0],
        "EVID": [1, 2, 0, 2, 0],
        "CMT": [1, 2, -2, 2, 2],
    }
    run = read("$SUBR ADVAN1|$PK|K=.3|F0=.6|S0=UVOL" + ERROR, columns | {"UVOL": [0, 0, 2, 0, 4], "DV": 1})
    left = 60 * np.exp(-0.3 * np.array([1, 3, 4, 6]))
    np.testing.assert_allclose(predicted(run)[[2, 4]], [(left[0] - left[1]) / 2, (left[2] - left[3]) / 4])


@pytest.mark.conformance
def test_model_event_times_and_initial_amounts(read):
    code = "$SUBR ADVAN1|$PK|MTIME(1)=THETA(1)|K=.1+.4*MPAST(1)|IF (A_0FLG.EQ.1) THEN|A_0(1)=20|ENDIF|$THETA 1.2"
    run = read(code + ERROR, DOSED)
    expected = 120 * np.exp(-0.1 * TIMES - 0.4 * np.maximum(TIMES - 1.2, 0))
    values, slopes = jax.jvp(
        lambda theta: jo.predict(dataclasses.replace(run.model, theta=theta), run.data),
        (np.array([1.2]),),
        (np.ones(1),),
    )
    np.testing.assert_allclose([values[1:], slopes[1:]], [expected, 0.4 * expected * (TIMES > 1.2)], rtol=1e-5)


def test_an_additional_dose_comes_before_an_observation_at_its_time(read):
    columns = {"ID": 1, "TIME": [0, 12, 24], "AMT": [10, 0, 0], "ADDL": [5, 0, 0], "II": [12, 0, 0], "DV": 1}
    np.testing.assert_allclose(predicted(read("$SUBR ADVAN1|$PK|K=LOG(2)/12" + ERROR, columns)), [10, 15, 17.5])


def test_additional_doses_are_no_calls_unless_the_code_asks(read):
    columns = {
        "ID": 1,
        "TIME": [0, 5, 13, 30],
        "AMT": [10, 0, 0, 0],
        "ADDL": [2, 0, 0, 0],
        "II": [12, 0, 0, 0],
        "DV": 1,
    }
    code = "$SUBR ADVAN1|$PK|K=1|N=N+1|IF (AMT.GT.0) TDOS=TIME|{}$ERROR|Y=100*N+TIME-TDOS+EPS(1)|$SIGMA 1"
    np.testing.assert_allclose(predicted(read(code.format(""), columns)), [100, 205, 313, 430])
    asking = code.format("IF (DOSTIM.GT.0.AND.DOSREC(AMT).EQ.10) TDOS=DOSTIM|")
    np.testing.assert_allclose(predicted(read(asking, columns)), [100, 205, 401, 606])


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-2**2+2**-1+1/2*3", -2),
        ("2**3**2 - 1.D1 + .5E+1 - - 1", 508),
        ("MOD(-7,3)+INT(-2.7)+MIN(3,X,4)+MAX(1,X)+DABS(-X)", 3),
        ("(-X)**2+DEXP(LOG(X))+LOG10(100)+SQRT(X*2)", 10),
        ("PHI(X)+GAMLN(X+3)+ATAN(X)+PEXP(X*100)/EXP(100)+PSQRT(-X)", stats.norm.cdf(2) + np.log(24) + np.arctan(2) + 1),
        ("OMEGA(2,1)+SIGMA(1)+OMEGA(2,2)+OMEGA(4,3)", 0.3 + 1 + 0.25 + 0.3),
    ],
)
def test_formulas_are_fortran(read, formula, value):
    blocks = "|$OMEGA BLOCK(2) SD CORR 2 .3 .5|$OMEGA BLOCK SAME"
    run = read(f"$PRED|X=THETA(1)|y = {formula} &|  + eps(1) ; a comment{PRED}{blocks}", {"ID": [1], "DV": [1]})
    assert run.model.individual(dict.fromkeys(["ETA1", "ETA2"], np.zeros(2)), {}).observe(
        0.0, {}
    ).mean == pytest.approx(value)


def test_variables_from_record_to_record(read):
    """A random variable that no IF assigns is zero. Any other, and one that is used recursively, keeps its value."""
    code = """$PRED
        IF (NEWIND.NE.2) TOTAL=0
        IF (X.GT.0) KEPT=X*THETA(1)
        IF (X.GT.0) RANDOM=X+ETA(1)
        IF (X.GT.0) THEN|HELD=X+ETA(1)|ELSE IF (X.LT.0) THEN|HELD=-1|ELSE|HELD=HELD|END IF
        Y=KEPT+10*RANDOM+100*HELD+1000*TOTAL+EPS(1)
        TOTAL=TOTAL+DV|$OMEGA 1"""
    run = read(code + PRED, {"ID": [1, 1, 1, 2, 2], "X": [1, 0, -1, 0, 3], "DV": [1, 2, 3, 4, 5]})
    np.testing.assert_allclose(predicted(run), [112, 1102, 2902, 0, 4336])


def test_amounts_from_record_to_record(read):
    code = """$SUBR ADVAN6 TOL=9|$MODEL COMP=HAZARD|$PK|IF (NEWIND.NE.2) OLD=0|L=THETA(1)*EXP(ETA(1))
        $DES|DADT(1)=2*L*T|$ERROR (OBSERVATIONS ONLY)|H=A(1)-OLD|OLD=A(1)|Y=EXP(-H)|IF (DV.EQ.1) Y=Y*2*L*TIME
        $THETA .2|$OMEGA 0 FIX|$EST METHOD=1 LAPLACE LIKE"""
    run = read(code, {"ID": 1, "TIME": [0, 1, 2, 3, 4], "EVID": [2, 0, 2, 0, 0], "DV": [0, 1, 0, 1, 0]})
    value, gradient = jax.value_and_grad(jo.nll)(run.model, run.data)
    np.testing.assert_allclose([value, gradient.theta[0]], [0.2 * 16 - np.log(0.4 * 1.2), 16 - 2 / 0.2], rtol=1e-6)


def test_loops_and_arrays(read):
    code = """$ABBR DECLARE INTEGER I, PAST(5)|$PRED
        I=1|S=0|DO WHILE (I.LE.3)|S=S+THETA(1)**I|I=I+1|ENDDO
        ROOT=1|DO WHILE (ABS(ROOT**2-X*THETA(1)).GT.1E-13)|ROOT=(ROOT+X*THETA(1)/ROOT)/2|ENDDO
        PAST(NDREC)=X|J=0|SUM=0|DO WHILE (J.LT.NDREC)|J=J+1|SUM=SUM+PAST(J)*THETA(1)|END DO
        Y=S+ROOT+SUM+EPS(1)"""
    x = np.array([3.0, 8.0])
    run = read(code + PRED, {"ID": 1, "X": x, "DV": 0})

    def value(theta):
        return jo.nll(dataclasses.replace(run.model, theta=theta[None]), run.data)

    y, slope, bend = 14 + np.sqrt(2 * x) + 2 * np.cumsum(x), 17 + np.sqrt(x / 8) + np.cumsum(x), 14 - np.sqrt(x / 128)
    np.testing.assert_allclose(predicted(run), y)
    found = jax.jvp(jax.grad(value), (2.0,), (1.0,))
    np.testing.assert_allclose(found, [y @ slope, slope @ slope + y @ bend], rtol=1e-8)


def test_an_endless_loop_and_exit_are_failures(read):
    for code in ("Z=X|DO WHILE (Z.GT.0)|Z=Z+1|ENDDO", "Z=1|IF (X.GT.0) EXIT 1 2"):
        run = read(f"$PRED|{code}|Y=Z+EPS(1)" + PRED, {"ID": [1, 2], "X": [0, 1], "DV": 0})
        with pytest.raises(jo.SolveError, match="Subject 2"):
            jo.nll(run.model, run.data)


def test_a_branch_that_is_not_taken_has_no_derivative(read):
    code = """$SUBR ADVAN13|$MODEL COMP=ONE|$PK|K=THETA(1)|IF (X.GT.0) K=K+LOG(X*THETA(1))/X
        $DES|R=0|IF (T.GT.100) R=SQRT(K*(T-100))|DADT(1)=R-K*A(1)
        $ERROR|Y=F+EPS(1)|IF (F.LT.0) Y=LOG(-F)+EPS(1)|$THETA .3|$SIGMA 1"""
    run = read(code, DOSED | {"X": 0})
    amounts = 100 * np.exp(-0.3 * TIMES)
    expected = np.sum((np.array([3, 2, 1]) - amounts) * TIMES * amounts)
    assert jax.grad(jo.nll)(run.model, run.data).theta[0] == pytest.approx(expected, rel=1e-6)


def test_y_is_linearised_in_correlated_errors_that_l2_records_share(read):
    code = "$PRED|M=THETA(1)*X|Y=M*EXP(EPS(1))|IF (X.GT.1) Y=M+EPS(2)+EPS(1)**2|$THETA 2|$SIGMA BLOCK(2) .1 .05 .3"
    columns = {
        "ID": 1,
        "L2": [1, 1, 1, 2, 3, 3],
        "MDV": [0, 1, 0, 0, 0, 0],
        "X": [1, 5, 2, 1, 3, 0.5],
        "DV": [2.2, 0, 3, 1.5, 6.5, 1],
    }
    blocks = [[0.4, 0.1], [0.1, 0.3]], 0.4, [[0.3, 0.05], [0.05, 0.1]]
    density = stats.multivariate_normal.logpdf([2.2, 3, 1.5, 6.5, 1], [2, 4, 2, 6, 1], linalg.block_diag(*blocks))
    run = read(code, columns)
    assert ofv(run) == pytest.approx(-2 * density - 5 * np.log(2 * np.pi))
    np.testing.assert_allclose(predicted(run), [2, 10, 4, 2, 6, 1])


def test_stated_likelihoods_and_truncation(read):
    code = """$PRED|Y=THETA(1)+EPS(1)|IF (KIND.EQ.3) YLO=1.5
        IF (KIND.EQ.1) THEN|F_FLAG=1|Y=PHI(DV-THETA(1))|ENDIF|IF (KIND.EQ.2) THEN|F_FLAG=2|Y=DV*THETA(1)|ENDIF"""
    run = read(code + PRED, {"ID": 1, "KIND": [0, 1, 1, 2, 3], "DV": [3, 1, -48, 4, 2.5]})
    assert ofv(run) == pytest.approx(1 - 2 * stats.norm.logcdf([-1, -50]).sum() + 8 + 0.25 + 2 * stats.norm.logcdf(0.5))


def test_the_data_follow_nonmems_rules(read):
    text = (
        "ID,DATE,TIME,AMT,DV,WT,ARM\n7,12/31/99,22:00,100,.,70,a\n7,1/1/00,0:20,,2-1,,a\n#x\n8 1/1/00 8:00 5 . 60 b\n"
    )
    text += "9,1/1/00,9:00,5,.,99,a\n7,1/5/00,8:00,50\n7,1/6/00,8:00,0,.,1D1,c,more\n"
    code = "$SUBR ADVAN1|$PK|K=WT" + ERROR
    run = read(code, text, "IGNORE=(ARM.EQ.'b', WT.GT.80)", "ID DATE=DROP TIME DOSE=AMT CONC=DV WT ARM=SKIP")
    frame = run.data.to_frame()
    assert run.data.ids == [7]
    np.testing.assert_allclose(frame[["TIME", "AMT", "WT"]], [[0, 100, 70], [2.33, 0, 0], [106, 50, 0], [130, 0, 10]])
    np.testing.assert_allclose(frame.DV, [np.nan, 0.2, np.nan, 0])
    run = read(code, text, "ACCEPT=(WT<80) TRANSLATE=(TIME/24/3) NULL=1", "ID DATE=DROP TIME AMT DV WT")
    assert run.data.ids == [7, 8, "7 (2)"]
    np.testing.assert_allclose(run.data.time, [0, 0.097, 0, 0, 1])


def test_initial_values_in_all_their_forms(read):
    code = """$ABBR REPLACE ETA(OCC_CL)=ETA(6,7) REPLACE THETA(KA,LAG)=THETA(3,4)|$PRED
        Y=THETA(CL)+THETA(LAG)+ETA(OCC_CL)+EPS(1)
        $THETA CL=(0,2) (-INF,3,1000000) ; a b|(1, 4 FIX)x2|(0,,8) ; 5. Ka [1/h]|6 FIXED ; TH6 slope on weight; remark
        $OMEGA .1 ; IIV_CL|(.3 SD) ;[P]|$OMEGA BLOCK(3) 1 .1 1 0 .2 1|$OMEGA BLOCK(1) .2 ; IOV|$OMEGA BLOCK(1) SAME
        $OMEGA 0 FIX|$SIGMA CHOLESKY BLOCK(2) 2 1 1|$SIGMA BLOCK(2) VALUES(.5,.1) FIX"""
    run = read(code, {"ID": 1, "OCC": [1, 2], "DV": 0})
    table = run.fit(max_iterations=0, progress=False).table
    assert list(table.index[:8]) == [
        "CL",
        "b",
        "THETA3",
        "THETA4",
        "Ka",
        "slope_on_weight",
        "omega[IIV_CL]",
        "omega[ETA2]",
    ]
    expected = [2, 3, 4, 4, 4, 6, 0.1, 0.09, 1, 1, 1, 0.2, 0.1, 0, 0.2, 4, 2, 0.5, 0.5, 2, 0.1]
    np.testing.assert_allclose(table.estimate, expected)
    assert np.flatnonzero(table.fixed).tolist() == [2, 3, 5, 13, 17, 18, 20]
    np.testing.assert_allclose(jo.predict(run.model, run.data, etas=[[0, 0, 0, 0, 0, 10, 20]]), [16, 26])


GROUPS = 3 + np.random.default_rng(0).normal(size=(30, 1)) + 0.5 * np.random.default_rng(1).normal(size=(30, 4))
GROUPED = {"ID": np.repeat(np.arange(1, 31), 4), "DV": GROUPS.ravel()}
ONE_WAY = "$PRED|LEVEL=THETA(1)+ETA(1)|Y=LEVEL+EPS(1)|$THETA 2 ; mean|$OMEGA .5|$SIGMA .4|"


def one_way(mean, omega, sigma):
    """Each subject's share of the OFV."""
    return -2 * stats.multivariate_normal.logpdf(GROUPS, [mean] * 4, sigma * np.eye(4) + omega) - 4 * np.log(2 * np.pi)


def test_steps_files_and_estimates(read, tmp_path):
    tasks = """$EST METHOD=ITS NITER=9|$EST NUM METH=COND NSIG=2 NOABORT|$COV MATRIX=R
        $TABLE ID LEVEL ETAS(1:LAST) CWRES OBJI NOPRINT FILE=../outside/tab FORMAT=,1PE13.6
        $TABLE ID NPDE FIRSTONLY NOAPPEND FILE=run.ext"""
    run = read(ONE_WAY + tasks, GROUPED)
    fit = run.fit(progress=False)
    sigma = GROUPS.var(axis=1, ddof=1).mean()
    best = GROUPS.mean(), GROUPS.mean(axis=1).var() - sigma / 4, sigma
    assert fit.converged and fit.ofv == pytest.approx(one_way(*best).sum(), abs=1e-5)
    assert "METHOD=ITS is replaced by focei" in repr(fit)
    paths = run.write(fit, tmp_path / "out")
    assert [path.relative_to(tmp_path / "out").name for path in paths] == [
        "run.ext",
        "run.phi",
        "run.cov",
        "tab",
        "table2_run.ext",
    ]
    ext, phi, cov = (pd.read_csv(path, skiprows=1, sep=r"\s+", index_col=0) for path in paths[:3])
    np.testing.assert_allclose(ext.loc[-1000000000, ["THETA1", "OMEGA(1,1)", "SIGMA(1,1)"]], best, rtol=1e-3)
    se = np.sqrt(GROUPS.mean(axis=1).var() / 30)
    np.testing.assert_allclose([ext.THETA1[-1000000001], np.sqrt(cov.THETA1["THETA1"])], se, rtol=1e-3)
    etas = (GROUPS.mean(axis=1) - best[0]) * best[1] / (best[1] + sigma / 4)
    np.testing.assert_allclose(phi[["ETA(1)", "OBJ"]], np.c_[etas, one_way(*best)], atol=3e-3)
    table = pd.read_csv(paths[3], skiprows=1).rename(columns=str.strip)
    assert list(table) == ["ID", "LEVEL", "ETA1", "CWRES", "OBJI", "DV", "PRED", "RES", "WRES"]
    weighted = (GROUPS - best[0]) @ np.linalg.inv(linalg.sqrtm(sigma * np.eye(4) + best[1]))
    np.testing.assert_allclose(
        table[["LEVEL", "CWRES", "WRES"]].T, [np.repeat(best[0] + etas, 4), *[weighted.ravel()] * 2], atol=3e-3
    )
    assert len(run.tables(fit)["table2_run.ext"]) == 30
    with pytest.raises(FileExistsError):
        run.write(fit, tmp_path / "out")
    again = read(ONE_WAY + tasks, GROUPED, estimates=paths[0])
    assert ofv(again) == pytest.approx(fit.ofv, abs=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        "$PRIOR NWPRI|$THETAP 1 FIX|$THETAPV .04 FIX|$OMEGAP .3 FIX|$OMEGAPD 10 FIX",
        "$PRIOR NWPRI NTHETA=1 NETA=1 NTHP=1 NETP=1|$THETA 1 FIX 10 FIX|$OMEGA .04 FIX .3 FIX",
    ],
)
def test_a_prior_is_part_of_the_objective(read, prior):
    def objective(x):
        return one_way(*x).sum() + (x[0] - 1) ** 2 / 0.04 + 10 * (np.log(x[1]) + 0.3 / x[1])

    fit = read(ONE_WAY + prior + "|$EST METH=1 INTER", GROUPED).fit(progress=False)
    assert fit.ofv == pytest.approx(optimize.minimize(objective, [2, 1, 0.3], method="Nelder-Mead").fun, abs=1e-3)


def test_a_mixture(read):
    mixing = (
        "$MIX|NSPOP=2|P(1)=THETA(2)|P(2)=1-P(1)|$THETA (0,.3,1)|$EST METH=1|$TABLE ID BEST FIRSTONLY NOAPPEND FILE=best"
    )
    run = read(ONE_WAY.replace("+ETA(1)", "+ETA(1)+2*(MIXNUM-1)|BEST=MIXEST") + mixing, GROUPED)
    fit = run.fit(max_iterations=0, progress=False)
    parts = np.array([0.3 * np.exp(-one_way(2, 0.5, 0.4) / 2), 0.7 * np.exp(-one_way(4, 0.5, 0.4) / 2)])
    assert fit.ofv == pytest.approx(-2 * np.log(parts.sum(axis=0)).sum())
    np.testing.assert_array_equal(run.tables(fit)["best"].BEST, 1 + parts.argmax(axis=0))


def test_single_subject_data(read):
    fit = read("$PRED|Y=THETA(1)+ERR(1)|$THETA 2|$OMEGA 1|$EST", {"DV": GROUPS.ravel()}).fit(progress=False)
    np.testing.assert_allclose(fit.table.estimate, [GROUPS.mean(), GROUPS.var()], rtol=1e-3)


def test_a_simulation_runs_the_code_of_icall_4(read):
    code = """$PRED|IF (NEWIND.NE.2) LAST=0|P=.2+.6*LAST|Y=THETA(1)*EXP(ETA(1)+EPS(1))
        IF (KIND.EQ.1) THEN|F_FLAG=1|Y=P**DV*(1-P)**(1-DV)
        IF (ICALL.EQ.4) THEN|CALL RANDOM(2,R)|DV=0|IF (R.LT.P) DV=1|ENDIF|LAST=DV|ENDIF
        $THETA 2|$OMEGA .3|$SIGMA .1|$SIM (1) (2 UNIFORM) ONLYSIM NSUB=2|$TABLE ID KIND DV IREP NOAPPEND FILE=sim"""
    run = read(code, {"ID": np.repeat(np.arange(1500), 4), "KIND": np.tile([0, 0, 1, 1], 1500), "DV": 0})
    table = run.tables()["sim"]
    assert table.IREP.value_counts().to_dict() == {1: 6000, 2: 6000}
    for draws in (table.DV.to_numpy().reshape(-1, 4), np.reshape(jo.simulate(run.model, run.data, 0).dv, (-1, 4))):
        np.testing.assert_allclose(np.cov(np.log(draws[:, :2].T)), [[0.4, 0.3], [0.3, 0.4]], atol=0.04)
        np.testing.assert_allclose([draws[draws[:, 2] == last, 3].mean() for last in (0, 1)], [0.2, 0.8], atol=0.05)
    with pytest.raises(ValueError, match="only simulates"):
        run.fit()


def test_the_model_serves_other_data(read):
    run = read("$SUBR ADVAN1|$PK|K=WT/100|IF (AMT.GT.0) DOSE=AMT|S1=DOSE" + ERROR, DOSED | {"WT": 70})
    other = jo.read_data({"TIME": [0, 3], "AMT": [7, 0], "wt": [20, 20], "DV": [None, None]})
    np.testing.assert_allclose(jo.predict(run.model, other), [1, np.exp(-0.6)])


@pytest.mark.conformance
def test_the_command_gives_the_fit_of_a_python_model(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("jaxode._cli.command._enable_compilation_cache", lambda: None)
    assert main(["fit", str(EXAMPLE), "--out", str(tmp_path), "--quiet"]) == 0
    assert "FOCEI fit of run1.mod: converged" in capsys.readouterr().out
    assert {"run1.ext", "run1.phi", "run1.cov", "sdtab1", "report.html"} <= {path.name for path in tmp_path.iterdir()}
    fit = jo.load_fit(tmp_path / "fit.jaxode", jo.read_nonmem(EXAMPLE).model)
    ka, cl, v = fit.model.theta
    typical = jo.models.OneCompartmentOral(cl, v, *np.sqrt(fit.model.sigma.variances), ka)
    population = jo.vary(typical, **dict(zip(["ka", "cl", "v"], fit.model.omega.variances, strict=True)))
    assert jo.nll(population, jo.datasets.theophylline()) == pytest.approx(fit.nll)
    assert main(["fit", str(EXAMPLE), "--vary", "CL"]) == 2


PK = "$SUBR ADVAN13|$MODEL COMP=ONE|$PK|K=THETA(1)|{}|$DES|DADT(1)=-K*A(1)|{}|$ERROR|Y=F+EPS(1)|{}|$THETA 1|$SIGMA 1|{}"


@pytest.mark.parametrize(
    ("place", "text", "message"),
    [
        (0, "K=K*WGT", "line 8: WGT has no value"),
        (0, "K=THETA(2)", "no THETA\\(2\\)"),
        (0, "K=(1+", "line 8: `K=\\(1\\+` ends too early"),
        (0, "K=__import__('os')", "cannot be read"),
        (0, "IF (K.GT.0) THEN", "never ends"),
        (0, '" K=2*K', "verbatim code"),
        (0, "TIME=1", "data item"),
        (0, "K=NINT(K)", "NINT is no function"),
        (0, "I_SS=1", "sets I_SS"),
        (0, "K=K*A(1)", "amounts at an earlier record"),
        (0, "IF (NEWIND.EQ.0) N=0|IF (NEWIND.NE.2) N=N+1|K=N", "from one subject to the next"),
        (0, "CALL MINE(K)", "cannot run `CALL MINE"),
        (0, "IF (K.GT.0) THEN|" * 60, "nested more than"),
        (1, "IF (A(1).GT.TOP) TOP=A(1)|DADT(1)=-TOP", "from one call of \\$DES to the next"),
        (2, "IF (F.GT.1) F_FLAG=1", "F_FLAG depends on parameters"),
        (3, "$EST METHOD=BAYES", "METHOD=BAYES"),
        (3, "$EST METHOD=1 CENTERING", "with CENTERING"),
        (3, "$EST INTERACTON METHOD=1", "Did you mean INTERACTION"),
        (3, "$OMEGA 1|$EST METHOD=1 LIKE", "needs the Laplacian method"),
        (3, "$OMEGA BLOCK(2) 1 2 1", "not positive definite"),
        (3, "$THETA (1,0,2)", "outside its bounds"),
        (3, "$MSFI old", "does not run \\$MSFI"),
        (3, "$PROBLEM again", "second \\$PROBLEM"),
        (3, "$TABLE ID CLL", "CLL has no value"),
    ],
)
def test_what_cannot_be_run_is_refused_with_its_line(read, place, text, message):
    with pytest.raises(ValueError, match=message) as raised:
        read(PK.format(*(text * (i == place) or ";" for i in range(4))), DOSED)
    assert re.search(r"run\.mod, line \d+: ", str(raised.value))


def test_bad_data_are_refused_with_their_place(read):
    with pytest.raises(ValueError, match=r"data\.csv, line 3, column DV: `NA` is no number"):
        read(PK.format(*";;;;"), DOSED | {"DV": [0, "NA", 1, 1]})
    with pytest.raises(ValueError, match="line 2, column CMT: the model has no compartment 2"):
        read(PK.format(*";;;;"), DOSED | {"CMT": 2})
    with pytest.raises(ValueError, match=r"line 2: RATE is -2, so \$PK must assign D1"):
        read(PK.format(*";;;;"), DOSED | {"RATE": [-2, 0, 0, 0]})
    with pytest.raises(ValueError, match="has no AND"):
        read(PK.format(*";;;;"), DOSED, "IGNORE=(ID.EQ.1.AND.TIME.GT.5)")
    with pytest.warns(UserWarning, match="line 2: this AMT is no dose"):
        read(PK.format(*";;;;"), DOSED | {"EVID": 0})
    with pytest.warns(UserWarning, match="header has DV in column 4, but .INPUT in column 3"):
        read("$PRED|Y=EPS(1)" + PRED, DOSED, inputs="ID TIME DV")
    with pytest.warns(UserWarning, match="column SEX: `F` is no number.*Nothing reads"):
        read(PK.format(*";;;;"), DOSED | {"SEX": "F"})
    assert read(PK.format(*";;;;"), DOSED | {"MDV": [1, 100, 0, 101]}).data.time.tolist() == [0, 2]


def test_a_column_that_cannot_be_had_is_left_out_aloud(read):
    with pytest.warns(UserWarning, match="(TOP keeps its value|not compute G11).*left out of the table"):
        run = read(
            PK.format(
                ";", "IF (A(1).GT.TOP) TOP=A(1)", ";", "$TABLE TIME TOP G11 K BY DV EXCLUDE_BY AMT NOAPPEND FILE=t"
            ),
            DOSED,
        )
    assert run.tables()["t"].to_dict("list") == {"TIME": [7, 2, 0.5], "K": [1, 1, 1]}


@pytest.mark.parametrize(("encoding", "ending"), [("utf-16", "\r\n"), ("cp1252", "\r"), ("utf-8-sig", "\n")])
def test_any_case_encoding_and_line_end(tmp_path, encoding, ending):
    (tmp_path / "Data").mkdir()
    (tmp_path / "Data" / "Study.CSV").write_bytes(f"id,dv{ending}1,3{ending}".encode(encoding))
    text = (
        "; Größe\n$prob µ\n$inp id dv\n$data data\\study.csv ign=@\n$pred\n\ty=theta(1)+eps(1)\n$the 2 ; Größe\n$sig 1"
    )
    (tmp_path / "run.ctl").write_bytes(text.replace("\n", ending).encode(encoding))
    run = jo.read_nonmem(tmp_path / "run.ctl")
    assert jo.parameter_names(run.model) == ["Größe", "sigma[EPS1]"] and run.data.dv.tolist() == [3]


VALID = [
    PK.format(
        "MTIME(1)=2|IF (AMT>0) D=AMT|ALAG1=.1*MPAST(1)",
        "IF (T.GT.1) DADT(1)=D",
        "I=0|DO WHILE (I<DV)|I=I+1|ENDDO|Y=Y*I",
        ";",
    ),
    "$ABBR DECLARE Z(3) REPLACE ETA(ID)=ETA(1,2)|$SUBS ADVAN4 TRANS4|$PK (ONCE PER IR)"
    "|CL=THETA(1)*EXP(ETA(ID))|V2=1|Q=1|V3=1|KA=1|Z(ID)=1"
    "|$ERROR|Y=F*(1+ERR(1))|$THETA (0,1,9)x2|$OMEGA BLOCK(1) .1|$OMEGA BLOCK SAME(2)|$SIGMA (1 FIX)"
    "|$PRIOR NWPRI|$THETAP 1 FIX|$THETAPV 1 FIX"
    "|$EST METH=IMP ISAMPLE=99|$COV|$SIM (1)|$TABLE ID ETAS(1:LAST) CWRES FILE=a FORMAT=,F9.2",
    "$PRED|Y=THETA(1)*MIXNUM+ETA(1)+EPS(1)|$MIX|NSPOP=2|P(1)=.4|P(2)=.6|$THETA 1|$OMEGA 1|$SIGMA BLOCK(2) VALUES(1,.1)",
]
WORDS = sorted(
    {word for text in VALID for word in re.findall(r"\$?\w+|\S", text)} | {"1E999", "-1", "²", "\0", '"', "&", "0"}
)


@hypothesis.settings(max_examples=400, suppress_health_check=list(hypothesis.HealthCheck))
@hypothesis.given(
    st.sampled_from(VALID),
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 3), st.sampled_from(["", *WORDS])), max_size=3),
)
def test_a_mutated_stream_gives_a_model_or_a_clear_error(read, tmp_path, text, changes):
    pd.DataFrame(DOSED).to_csv(tmp_path / "data.csv", index=False)
    words = re.findall(r"\$?\w+|.", "$PROB|$INPUT ID TIME AMT DV|$DATA data.csv IGNORE=@ IGNORE=(DV.GT.9)|" + text)
    for place, removed, word in changes:
        words[place % len(words) : place % len(words) + removed] = [word]
    (tmp_path / "run.mod").write_text("".join(words).replace("|", "\n"), "utf-8")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            run = jo.read_nonmem(tmp_path / "run.mod")
    except ValueError as error:
        assert changes and str(tmp_path) in str(error)
    else:
        assert jax.eval_shape(functools.partial(observed_at_start, run)).shape == ()


def observed_at_start(run):
    from jaxode._evaluation.problem import problem_of

    individual = problem_of(run.model, run.data, "focei", {}).individual(0)
    model = individual.subject_model(individual.zero).at(0)
    model.rhs(0.0, model.initial())
    return model.observe(0.0, model.initial()).mean
