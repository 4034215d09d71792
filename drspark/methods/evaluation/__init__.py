"""The load impact evaluation that the CPUC's Protocols ask for: ex post regressions and the ex ante forecast."""
