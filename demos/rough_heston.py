"""Call prices and implied volatilities under the rough Heston model of El Euch and Rosenbaum.

The log-price has the characteristic function φ(a, T) = exp ∫₀ᵀ (λ θ h + V₀ D^α h) dt, where
D^α h = −(a² + i a) / 2 + λ (i a ρ ν − 1) h + (λ ν h)² / 2 and h(0) = 0. One call of `solve_fde`
gives it for all a and T, and Lewis's formula turns it into prices.
"""

import command_line
import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse
from scipy.optimize import brentq
from scipy.special import ndtr

import epde_pde as ep

parser = command_line.parser(__doc__)
parser.add_argument("--alpha", type=float, default=0.62, help="the Hurst exponent plus 1/2")
parser.add_argument("--nu", type=float, default=0.331, help="λ ν is the volatility of the variance")
args = parser.parse_args()
SPOT, V0, THETA, LAMBDA, RHO = 100.0, 0.0392, 0.3156, 0.1, -0.681
MATURITIES = [0.25, 0.5, 1.0, 2.0]

# The trapezoid rule in x, with u = sinh(x) / 2, for ∫ ... du / (u² + 1/4) from 0 to about 270.
x, spacing = np.linspace(0, 7, 141, retstep=True)
u, weights = np.sinh(x) / 2, 2 * spacing / np.cosh(x) * np.where(x > 0, 1, 0.5)
a = u - 0.5j


def riccati(t, y):
    h, spread = y[: len(a)], LAMBDA * args.nu
    rate = -(a**2 + 1j * a) / 2 + (1j * a * RHO * spread - LAMBDA) * h + (spread * h) ** 2 / 2
    return np.concatenate([rate, LAMBDA * THETA * h + V0 * rate])


sol = ep.solve_fde(
    riccati,
    (0, MATURITIES[-1]),
    np.zeros(2 * len(a), complex),
    np.repeat([args.alpha, 1], len(a)),
    t_eval=MATURITIES,
    jac_sparsity=sparse.kron([[1, 0], [1, 0]], sparse.eye(len(a))),
    rtol=1e-8,
)
characteristic = dict(zip(MATURITIES, np.exp(sol.y[len(a) :].T), strict=True))


def call(strike, maturity):
    waves = np.exp(1j * u * np.log(SPOT / strike)) * characteristic[maturity]
    return SPOT - np.sqrt(SPOT * strike) / np.pi * weights @ waves.real


def implied_volatility(strike, maturity):
    def black_scholes(volatility):
        width = volatility * np.sqrt(maturity)
        upper = np.log(SPOT / strike) / width + width / 2
        return SPOT * ndtr(upper) - strike * ndtr(upper - width)

    price = call(strike, maturity)
    return brentq(lambda volatility: black_scholes(volatility) - price, 1e-3, 5)


for strike in (80, 100, 120):
    print(f"T = 1, K = {strike}: {call(strike, 1.0):.6f}")
strikes = np.linspace(75, 125, 51)
figure, (prices, smiles) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
for maturity in MATURITIES:
    prices.plot(strikes, [call(k, maturity) for k in strikes], label=f"T = {maturity:g} years")
    smiles.plot(strikes, [100 * implied_volatility(k, maturity) for k in strikes])
prices.set(xlabel="strike", ylabel="price of a call", title=f"spot {SPOT:g}, α = {args.alpha:g}")
smiles.set(xlabel="strike", ylabel="implied volatility (%)")
prices.legend()
command_line.save(figure, args.output / "rough_heston.png")
