"""Hours, days, events and the periods around them, on the clock that customers live by.

clock   Instants to numbered hours, local days and hours of the week.
days    A run of whole days: weekdays, holidays, and hourly arrays as grids of days by clock hours.
events  Events, their batches, their sampling and baseline periods, and hour types.
"""
