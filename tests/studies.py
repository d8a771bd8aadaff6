"""The studies of the NONMEM reference folder, written as ODEs, with NONMEM's values by run and stage."""

import functools
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxode as jo

REFERENCE = Path(__file__).resolve().parents[2] / "shared" / "reference"


def reference(*parts):
    path = REFERENCE.joinpath(*parts)
    if not path.exists():
        pytest.skip(f"the reference data ({'/'.join(parts)}) are not beside this checkout")
    return path


def expected(study, run=None):
    content = json.loads(reference("nonmem", study, "expected.json").read_text())
    return content if run is None else content["runs"][run]


def table(study, name):
    return pd.read_csv(reference("nonmem", study, name))


def ofv(nll, data):
    return 2 * float(nll) - np.sum(~np.isnan(data.dv)) * np.log(2 * np.pi)


def diagonal(names, matrix):
    return jo.Omega(**dict(zip(names, np.diag(matrix), strict=True)))


class Bolus(jo.Model):
    cl: jax.Array = jo.param(1.0, lower=0)
    v: jax.Array = jo.param(10.0, lower=0)
    variance: jax.Array = jo.param(0.04, lower=0)

    def initial(self):
        return {"central": 0.0}

    def rhs(self, t, y):
        return {"central": -self.cl / self.v * y["central"]}

    def observe(self, t, y):
        concentration = y["central"] / self.v
        return jo.Normal(concentration, jnp.sqrt(self.variance) * concentration)


class Oral(jo.Model):
    ka: jax.Array = jo.param(1.0, lower=0)
    k: jax.Array = jo.param(0.1, lower=0)
    v: jax.Array = jo.param(10.0, lower=0)
    proportional: jax.Array = jo.param(0.01, lower=0)
    additive: jax.Array = jo.param(0.01, lower=0)

    def initial(self):
        return {"depot": 0.0, "central": 0.0}

    def rhs(self, t, y):
        return {"depot": -self.ka * y["depot"], "central": self.ka * y["depot"] - self.k * y["central"]}

    def observe(self, t, y):
        concentration = y["central"] / self.v
        return jo.Normal(concentration, jnp.sqrt(self.proportional * concentration**2 + self.additive))


class Neonates(jo.Population):
    cl: jax.Array = jo.param(lower=0)
    v: jax.Array = jo.param(lower=0)
    apgar: jax.Array = jo.param(lower=-0.99)
    variance: jax.Array = jo.param(lower=0)
    omega: jo.Omega

    def individual(self, eta, cov):
        v = self.v * cov["WGT"] * (1 + self.apgar * (cov["APGR"] < 5))
        return Bolus(self.cl * cov["WGT"] * jnp.exp(eta["cl"]), v * jnp.exp(eta["v"]), self.variance)


def pheno(stage):
    at = expected("pheno", "focei")[stage]
    data = jo.read_data(reference("nonmem", "pheno", "pheno.dta"))
    return Neonates(*at["theta"], at["sigma"][0][0], diagonal(["cl", "v"], at["omega"])), data


class Theophylline(Oral):
    def events(self):
        return (jo.Dose("depot", 0.0, 320.0),)


def theophylline(stage, run="focei"):
    at = expected("theophylline", run)[stage]
    data = jo.read_data(reference("nonmem", "theophylline", "THEO"), columns=["ID", "DOSE", "TIME", "DV", "WT"])
    ka, v, k = at["theta"]
    return jo.vary(Theophylline(ka, k, v, *np.diag(at["sigma"])), jo.Omega.full(["ka", "v", "k"], at["omega"])), data


class Lagged(Oral):
    lag: jax.Array = jo.param(0.5, lower=0)

    def routes(self):
        return {"depot": jo.Route(lag=self.lag)}


class Warfarin(jo.Population):
    logs: jax.Array = jo.param()
    sds: jax.Array = jo.param(lower=0)
    omega: jo.Omega

    def individual(self, eta, cov):
        ka, cl, v, *lag = (jnp.exp(self.logs[i] + eta[name]) for i, name in enumerate(self.omega.names))
        return (Lagged if lag else Oral)(ka, cl / v, v, *self.sds**2, *lag)


def warfarin(stage, run="focei"):
    at = expected("warfarin_pk", run)[stage]
    omega = diagonal(["ka", "cl", "v", "lag"][: len(at["omega"])], at["omega"])
    data = jo.read_data(reference("nonmem", "warfarin_pk", "warfarin_PKS.csv"))
    return Warfarin(at["theta"][:-2], at["theta"][-2:], omega), data


class Infusion(jo.Population):
    theta: jax.Array = jo.param()
    variance: jax.Array = jo.param(lower=0)
    omega: jo.Omega

    def individual(self, eta, cov):
        terms = jnp.array([1.0, jnp.log(cov["WT"] / 70), jnp.log(cov["AGE"] / 50), cov["SEX"]])
        cl, v = jnp.sum(self.theta[0::2] * terms) + eta["cl"], jnp.sum(self.theta[1::2] * terms) + eta["v"]
        return Bolus(jnp.exp(cl), jnp.exp(v), self.variance)


def infusion(stage, run="focei"):
    at = expected("infusion_covariates", run)[stage]
    data = jo.read_data(reference("nonmem", "infusion_covariates", "501.csv"))
    return Infusion(at["theta"], at["sigma"][0][0], jo.Omega.full(["cl", "v"], at["omega"])), data


class Wang(jo.Model):
    k: jax.Array = jo.param(0.5, lower=0)
    additive: jax.Array = jo.param(0.0, fixed=True)
    proportional: jax.Array = jo.param(0.1, lower=0)

    def initial(self):
        return jnp.array(10.0)

    def rhs(self, t, y):
        return -self.k * y

    def observe(self, t, y):
        return jo.Normal(y, jnp.sqrt(self.additive + self.proportional * y**2))


@functools.cache
def wang_data():
    return jo.read_data(reference("nonmem", "wang2007", "Wang2007.csv"))


class Saturable(jo.Model):
    vm: jax.Array = jo.param(lower=0)
    km: jax.Array = jo.param(lower=0)
    v: jax.Array = jo.param(lower=0)
    ka: jax.Array = jo.param(lower=0)
    proportional: jax.Array = jo.param(lower=0)

    def initial(self):
        return {"depot": 0.0, "central": 0.0}

    def rhs(self, t, y):
        concentration, absorbed = y["central"] / self.v, self.ka * y["depot"]
        return {"depot": -absorbed, "central": absorbed - self.vm * concentration / (self.km + concentration)}

    def observe(self, t, y):
        return jo.Normal(y["central"] / self.v, self.proportional * y["central"] / self.v)


def acop(stage, run="focei"):
    at, frame = expected("acop_oral_1cpt_mm", run)[stage], table("acop_oral_1cpt_mm", "Oral_1CPTMM.csv")
    model = Saturable(*np.exp(at["theta"][:4]), at["theta"][4])
    data = jo.read_data(frame[frame.SD == 1] if run == "focei" else frame)
    return jo.vary(model, diagonal(["vm", "km", "v", "ka"], at["omega"])), data


class Classic(jo.Population):
    ka: jax.Array = jo.param(lower=0.1, upper=5)
    k: jax.Array = jo.param(lower=0.008, upper=0.5)
    cl: jax.Array = jo.param(lower=0.004, upper=0.9)
    variance: jax.Array = jo.param(lower=0)
    omega: jo.Omega

    def individual(self, eta, cov):
        k, cl = self.k + eta["k"], self.cl * cov["WT"] + eta["cl"]
        return Oral(self.ka + eta["ka"], k, cl / (k * cov["WT"]), 0.0, self.variance)


def classic(stage):
    at = expected("theophylline_fo_classic", "fo")[stage]
    data = jo.read_data(reference("nonmem", "theophylline_fo_classic", "THEOPP"), columns="ID AMT TIME DV WT")
    return Classic(*at["theta"], at["sigma"][0][0], jo.Omega.full(["ka", "k", "cl"], at["omega"])), data


class Occasions(jo.Population):
    cl: jax.Array = jo.param(1.876, lower=0)
    v: jax.Array = jo.param(10.2591, lower=0)
    variance: jax.Array = jo.param(0.04, lower=0)
    omega: jo.Omega = jo.Omega(cl=0.05) + jo.Omega(occasion=0.02).repeated(2)

    def individual(self, eta, cov):
        return Bolus(self.cl * jnp.exp(eta["cl"] + eta["occasion"][cov["OCC"].astype(int) - 1]), self.v, self.variance)


def iov(stage):
    return Occasions(), jo.read_data(reference("nonmem", "iov", "mixture_iv_iov.csv"))


class LogTwoCompartment(jo.Model):
    cl: jax.Array = jo.param(lower=0)
    vc: jax.Array = jo.param(lower=0)
    q: jax.Array = jo.param(lower=0)
    vp: jax.Array = jo.param(lower=0)
    sd: jax.Array = jo.param(lower=0)

    def initial(self):
        return {"central": 0.0, "peripheral": 0.0}

    def rhs(self, t, y):
        exchange = self.q * (y["central"] / self.vc - y["peripheral"] / self.vp)
        return {"central": -self.cl * y["central"] / self.vc - exchange, "peripheral": exchange}

    def observe(self, t, y):
        return jo.Normal(jnp.log(jnp.abs(y["central"] / self.vc) + 1e-30), self.sd)


def blq(stage):
    at, frame = (
        expected("blq_m3", "laplace")[stage],
        pd.read_csv(reference("nonmem", "blq_m3", "ad3tr4.csv"), skiprows=1),
    )
    data = jo.read_data(frame.assign(DV=frame.LOGC.clip(lower=-3.5), CENS=(frame.LOGC < -3.5).astype(int)))
    model = LogTwoCompartment(*np.exp(at["theta"][:4]), at["theta"][4])
    return jo.vary(model, jo.Omega.full(["cl", "vc", "q", "vp"], at["omega"])), data


class Anticoagulant(jo.Model):
    ktr: jax.Array = jo.param(lower=0)
    ka: jax.Array = jo.param(lower=0)
    cl: jax.Array = jo.param(lower=0)
    v: jax.Array = jo.param(lower=0)
    proportional: jax.Array = jo.param(lower=0)
    additive: jax.Array = jo.param(lower=0)
    emax_logit: jax.Array = jo.param()
    ec50: jax.Array = jo.param(lower=0)
    kout: jax.Array = jo.param(lower=0)
    e0: jax.Array = jo.param(lower=0)
    effect_sd: jax.Array = jo.param(lower=0)

    def initial(self):
        return {"depot": 0.0, "gut": 0.0, "central": 0.0, "effect": self.e0}

    def rhs(self, t, y):
        concentration = y["central"] / self.v
        inhibition = jax.nn.sigmoid(self.emax_logit) * concentration / (self.ec50 + concentration)
        return {
            "depot": -self.ktr * y["depot"],
            "gut": self.ktr * y["depot"] - self.ka * y["gut"],
            "central": self.ka * y["gut"] - self.cl * concentration,
            "effect": self.kout * (self.e0 * (1 - inhibition) - y["effect"]),
        }

    def observe(self, t, y):
        concentration = y["central"] / self.v
        sd = jnp.sqrt((self.proportional * concentration) ** 2 + self.additive**2)
        return {"concentration": jo.Normal(concentration, sd), "effect": jo.Normal(y["effect"], self.effect_sd)}


def warfarin_pkpd(stage):
    at = expected("warfarin_pkpd", "focei_5eta")[stage]
    values = [value if i in (4, 5, 6, 10) else np.exp(value) for i, value in enumerate(at["theta"])]
    data = jo.read_data(reference("nonmem", "warfarin_pkpd", "warfarin_pkpd.csv"))
    return jo.vary(Anticoagulant(*values), diagonal(["cl", "v", "ec50", "kout", "e0"], at["omega"])), data


class Receptor(jo.Model):
    v: jax.Array = jo.param(lower=0)
    k10: jax.Array = jo.param(lower=0)
    k12: jax.Array = jo.param(lower=0)
    k21: jax.Array = jo.param(lower=0)
    vm: jax.Array = jo.param(lower=0)
    kmc: jax.Array = jo.param(lower=0)
    k03: jax.Array = jo.param(lower=0)
    k30: jax.Array = jo.param(lower=0)
    variances: jax.Array = jo.param(lower=0)

    def initial(self):
        return {"drug": 0.0, "tissue": 0.0, "receptor": self.k03 / self.k30}

    def rhs(self, t, y):
        bound = y["drug"] * y["receptor"] / (y["drug"] + self.kmc * self.v)
        exchange = self.k12 * y["drug"] - self.k21 * y["tissue"]
        return {
            "drug": -self.k10 * y["drug"] - exchange - self.vm * bound,
            "tissue": exchange,
            "receptor": self.k03 - self.k30 * y["receptor"] - (self.vm - self.k30) * bound,
        }

    def observe(self, t, y):
        pairs = zip(("drug", "receptor"), self.variances, strict=True)
        return {name: jo.Normal(y[name] / self.v, jnp.sqrt(variance) * y[name] / self.v) for name, variance in pairs}


def tmdd(stage):
    at, names = expected("tmdd_two_endpoints", "focei")[stage], ["v", "k10", "k12", "k21", "vm", "kmc", "k03", "k30"]
    data = jo.read_data(reference("nonmem", "tmdd_two_endpoints", "r2comp.csv"))
    return jo.vary(Receptor(*np.exp(at["theta"]), np.diag(at["sigma"])), jo.Omega.full(names, at["omega"])), data
