"""Model-free price bounds on a forward-start straddle, from the laws of two future prices."""

import scipy.stats

import motlang as mot


def price_law(volatility, n, name):
    law = mot.Marginal.from_distribution(scipy.stats.lognorm(volatility), n)
    return mot.Marginal(100 * law.values / law.values.mean(), name=name)


first, second = price_law(0.20, 40, "first"), price_law(0.28, 60, "second")
fair = mot.martingale([first, second])
print("strike   any coupling      martingale")
for strike in (0.9, 1.0, 1.1):
    payoff = abs(second - strike * first)
    ranges = [
        f"{mot.minimize(payoff, given).solve().lower:5.2f} to "
        f"{mot.maximize(payoff, given).solve().upper:5.2f}"
        for given in ([], [fair])
    ]
    print(f"{strike:6.1f}", *ranges, sep="   ")
