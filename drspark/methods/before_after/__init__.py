"""`before_after`, for programs that act every day: what a meter did before it enrolled is carried forward.

relation  Each meter's relation to the weather and to the pool, learnt before its enrolment.
method    The saving and its error, from pool meters that are given a false enrolment.
"""

from drspark.methods.before_after.method import BeforeAfter

METHOD = BeforeAfter()
