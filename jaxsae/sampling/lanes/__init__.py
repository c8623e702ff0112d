"""The tilt for thousands of tiny problems at once, as a study has them.

Under ``vmap`` the sites come last, and twenty of them cannot fill a vector unit. Here they come
first, then the areas that shared constraints tie, and last the *lanes*, each of which is a chain.
Only equalities are met. ``docs/samplers.md`` has the method.
"""

from .effort import Problem, sample_problems

__all__ = ["Problem", "sample_problems"]
