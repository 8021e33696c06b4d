"""ArviZ's usual plots of a fit, under whichever version of ArviZ is installed."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np


def draw_usual_plots(fit):
    fit.posterior_predictive()
    idata = fit.idata
    if hasattr(az, "plot_ppc"):
        plots = [az.plot_trace, az.plot_forest, lambda data: az.plot_ppc(data, num_pp_samples=3)]
    else:
        values = idata.observed_data["y"]
        plots = [az.plot_trace_dist, az.plot_forest, az.plot_ppc_dist]
        plots += [az.plot_ppc_rootogram] * np.issubdtype(values.dtype, np.integer)
    for plot in plots:
        plot(idata)
        assert plt.gcf().axes
        plt.close("all")
