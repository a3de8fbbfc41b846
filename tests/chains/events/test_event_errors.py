from math import inf

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import Event, MarkovChain, UnstableError


def with_event(odd, variables=None, **options):
    def events(s):
        return {
            "arrive": Event(1.0, jobs=s.jobs + 1),
            "finish": Event(2.0, when=s.jobs > 0, jobs=s.jobs - 1),
            "odd": odd(s),
        }

    return MarkovChain(events, variables or {"jobs": inf, "mode": 2}, **options)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (lambda s: Event(1.0, jobs=s.jobs - 1), "'odd' sets jobs to -1 .* jobs=0, mode=0.*when="),
        (lambda s: Event(1.0, mode=s.mode + 1), "'odd' sets mode to 3 .* jobs=0, mode=2.*when="),
        (lambda s: Event(4.5 - s.jobs), "'odd' has the rate -0.5 in the state jobs=5, mode=0"),
        (lambda s: Event(s.jobs / s.jobs), "'odd' has the rate nan in the state jobs=0, mode=0"),
        (lambda s: Event(1.0, jobs=s.jobs / 2), "'odd' sets jobs to 0.5 in the state jobs=1"),
        (lambda s: Event(1.0, job=s.jobs), "'odd' has the unknown variable 'job'"),
        (lambda s: Event(s.job), "s.job is no variable"),
        (lambda s: Event(1.0 if s.jobs > 3 else 2.0), "1.0 if s.jobs > 3.*np.where"),
        (lambda s: Event(min(s.jobs, 3)), "np.minimum"),
        (lambda s: Event(1.0, when=~s.mode), "when= of the event 'odd' must be true or false"),
        (lambda s: Event(np.ones(7)), r"shapes of the event 'odd'.*sizes\[:, None\]"),
        (lambda s: Event("fast"), "rate of the event 'odd' must hold real numbers"),
        (lambda s: (1.0, s.jobs), "'odd' has a tuple"),
    ],
)
def test_every_question_names_the_fault(odd, message):
    chain = with_event(odd)
    for question in (chain.stationary, lambda: chain.transient(1.0)):
        with pytest.raises(ValueError, match=message):
            question()
    with pytest.raises(ValueError, match=message):
        chain.time_until(lambda s: s.jobs > 9)


@pytest.mark.parametrize(
    ("odd", "message"),
    [
        (lambda s: Event(np.where(s.jobs == 5000, -1, 0)), "rate -1 in the state jobs=5000"),
        (lambda s: Event(0.1, jobs=0), "'odd' changes jobs by ever more.*give jobs a bound"),
        (
            lambda s: Event(1.0, when=s.mode == 0, mode=np.array([[1], [2]])),
            "2 closed classes.*jobs=0, mode=1 and jobs=0, mode=2",
        ),
    ],
)
def test_a_steady_state_is_refused_with_the_cause(odd, message):
    with pytest.raises(ValueError, match=message):
        with_event(odd).stationary()
    assert "jobs" in repr(with_event(odd))


def test_a_level_that_can_only_grow():
    chain = MarkovChain(lambda s: {"arrive": Event(1.0, jobs=s.jobs + 1)}, {"jobs": inf})
    with pytest.raises(UnstableError, match="jobs can only grow"):
        chain.stationary()


def test_the_structure_cannot_be_traced_but_may_use_jax():
    def mean(x, odd):
        return with_event(lambda s: odd(s, x)).stationary()["jobs"].mean()

    with pytest.raises(ValueError, match="when= of the event 'odd' is traced"):
        jax.eval_shape(lambda x: mean(x, lambda s, x: Event(1.0, when=s.jobs < x)), 3.0)
    with pytest.raises(ValueError, match="asks whether an array is true"):
        jax.eval_shape(lambda x: mean(x, lambda s, x: Event(x if x > 1 else 1.0)), 3.0)
    in_jax = lambda s, x: Event(x, when=jnp.less(s.jobs, 4), mode=jnp.minimum(s.jobs, 2))  # noqa: E731
    assert jax.eval_shape(lambda x: mean(x, in_jax), 3.0).shape == ()


@pytest.mark.parametrize(
    ("variables", "start", "message"),
    [
        ({"jobs": inf, "mode": inf}, None, "'jobs', 'mode' are unbounded"),
        ({"jobs": inf, "mode": 1.5}, None, "bound of mode must be an integer"),
        ({"jobs": inf, "rate": 1}, None, "'rate' cannot name a variable"),
        ({"jobs": inf, "a": 999, "b": 999}, None, "1,000,000 combinations of 'a', 'b'"),
        ({"jobs": 10**9}, None, "past the limit"),
        ({"jobs": inf}, {"job": 1}, "start has the unknown variable 'job'"),
        ({"jobs": inf, "mode": 1}, {"mode": 2}, "past its bound of 1"),
        (["jobs"], None, "variables must be a dict"),
    ],
)
def test_bad_variables(variables, start, message):
    with pytest.raises(ValueError, match=message):
        with_event(lambda s: Event(1.0), variables, start=start).stationary()


def test_too_many_phases():
    chain = with_event(lambda s: Event(1.0, mode=(s.mode + 1) % 3000), {"jobs": inf, "mode": 2999})
    with pytest.raises(ValueError, match="3,000 states that can be reached"):
        chain.stationary()


def test_bad_questions():
    chain = with_event(lambda s: Event(1.0, when=False))
    law, other = chain.stationary(), with_event(lambda s: Event(1.0), {"jobs": inf})
    small = MarkovChain(lambda s: {"none": Event(1.0)}, {"jobs": 3, "mode": 0})
    assert law.rate("odd") == 0
    for question, message in [
        (lambda: law["job"], "unknown variable 'job'"),
        (lambda: law.rate("leave"), "no event 'leave'.*'arrive'"),
        (lambda: law.after("odd"), "'odd' never happens"),
        (lambda: law.expect("jobs"), "takes a function"),
        (lambda: chain.transient(-1.0), "t is -1"),
        (lambda: chain.time_until(lambda s: s.jobs), "true or false"),
        (lambda: chain.stationary(terms=0), "terms must be at least 1"),
        (lambda: other.transient(1.0, law), "start is a law of 'jobs', 'mode'"),
        (lambda: small.transient(1.0, law), "0.0625 to states past the bounds"),
    ]:
        with pytest.raises(ValueError, match=message):
            question()
