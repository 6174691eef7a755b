"""The indicators of income, as Eurostat defines them. `inequality.py` and `poverty.py` have the formulas.

All rest on ranks, and the jackknife of a quantile is inconsistent. So each unit's influence is fixed in the
full sample, and replicates take its total (Deville 1999; Osier 2009). The influence is a function of the
unit's income and domain, so that replicates repeat the imputation as they do for any other total.
"""

from dataclasses import replace

from surveyfill.estimation.statistic_kind import StatisticKind
from surveyfill.estimation.statistics.inequality import gini, quintile_share
from surveyfill.estimation.statistics.poverty import poverty_line, poverty_rate

# They are no functions of totals alone, which is all that the rules for sensitive totals can judge.
GINI = StatisticKind(
    build=gini,
    is_smooth=False,
    needs_each_value=True,
    linear_in=(),
    needs_spread_of=("variable",),
    can_be_screened=False,
)
QUINTILE_SHARE = replace(GINI, build=quintile_share)
POVERTY_LINE = replace(GINI, build=poverty_line)
POVERTY_RATE = replace(GINI, build=poverty_rate)
