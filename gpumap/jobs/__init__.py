"""The bookkeeping that both back ends share: jobs, and making and reading their records."""
