"""Load from the physics of each building: air and walls that store heat, a thermostat, and equipment with limits.

It shares no formula for heating or cooling with `customers`, so that a method cannot be tuned to both by accident.
"""

from dataclasses import dataclass, replace

import numpy as np

from drspark.simulate.customers import Load, Premises, charge_cars, weekly_routines
from drspark.simulate.extremes import ExtremeWeather
from drspark.simulate.summer import Schedule

# The shares of premises heated by a heat pump and by resistance. The rest burn gas, and run only a fan.
HEAT_PUMPS, RESISTANCE = 0.35, 0.25
FAN_SHARE = 0.04
CAR_SHARE, BATTERY_SHARE = 0.12, 0.35
BATTERY_KWH, BATTERY_KW = 10.0, 4.0


@dataclass(frozen=True)
class Heating:
    """Flags with one entry a meter."""

    is_heat_pump: np.ndarray
    is_resistance: np.ndarray


def with_heating(random: np.random.Generator, customers: Premises, is_winter: bool) -> tuple[Premises, Heating]:
    """In winter, `cooling_kw` becomes the most that the heating draws, so that electric heating is what enrols."""
    kind = random.random(len(customers))
    heating = Heating(kind < HEAT_PUMPS, kind > 1 - RESISTANCE)
    if not is_winter:
        return customers, heating
    most_kw = 70 * _loss_kw_per_f(customers) * np.where(heating.is_heat_pump | heating.is_resistance, 1, FAN_SHARE)
    return replace(customers, cooling_kw=most_kw), heating


def _loss_kw_per_f(customers: Premises) -> np.ndarray:
    return 0.22 * customers.size_kw ** np.where(customers.business < 0, 0.5, 0.7)


def physical_load(
    random: np.random.Generator, customers: Premises, heating: Heating, weather: ExtremeWeather, schedule: Schedule
) -> Load:
    count, is_home, slots = len(customers), customers.business < 0, schedule.lived_slots
    routine, present = (each[:, slots] for each in weekly_routines(random, customers))
    by_day = np.repeat(random.lognormal(0, np.where(is_home, 0.15, 0.05)[:, None], (count, schedule.days)), 24, axis=1)
    evenness = np.where(is_home, 6, 80)[:, None]
    other = routine * customers.size_kw[:, None] * by_day * weather.activity[customers.station]
    other *= random.gamma(evenness, 1 / evenness, other.shape)
    # Ovens and dryers.
    other += (random.random(other.shape) < 0.03 * routine * is_home[:, None]) * random.uniform(1, 3, other.shape)
    conditioning = _conditioning(random, customers, heating, weather, present, other, schedule.is_winter)
    charge_cars(random, other, np.flatnonzero(is_home & (random.random(count) < CAR_SHARE)))
    generation = weather.sun[customers.station] * customers.solar_kw[:, None]
    owners = np.flatnonzero((customers.solar_kw > 0) & (random.random(count) < BATTERY_SHARE))
    generation[owners] += _battery_output((conditioning + other - generation)[owners])
    return Load(conditioning, other, generation)


def _conditioning(
    random: np.random.Generator,
    customers: Premises,
    heating: Heating,
    weather: ExtremeWeather,
    present: np.ndarray,
    other: np.ndarray,
    is_winter: bool,
) -> np.ndarray:
    """(meters, hours) kWh of heating or of cooling."""
    count, hours = other.shape
    loss = _loss_kw_per_f(customers) * random.lognormal(0, 0.25, count)
    # Heat capacities in kWh per °F. The walls take days to warm through, so a long spell builds up.
    air, walls, contact = 3 * loss, random.uniform(25, 90, count) * loss, 4 * loss
    sign, setback_f = (1 if is_winter else -1), random.uniform(0, 7, count)
    wanted_f = random.uniform(*((65, 72) if is_winter else (71, 79)), count)
    wanted_f = wanted_f - sign * setback_f * (1 - present.T) + random.normal(0, 1.2, (hours // 24, count)).repeat(24, 0)
    # Some switch on only when the house itself has become unpleasant.
    patience_f = random.exponential(5, count) * (random.random(count) < 0.35) * (customers.business < 0)
    outdoors_f, sun, draught = (each[customers.station].T for each in (weather.temp_f, weather.sun, weather.draught))
    if is_winter:
        efficiency = np.where(heating.is_heat_pump, (3.4 - 0.045 * (50 - outdoors_f)).clip(1.2, 4), 1)
        pumped_kw = heating.is_heat_pump * loss * (random.uniform(30, 45, count) - 0.4 * (35 - outdoors_f)).clip(0)
        most_kw = loss * random.uniform(45, 75, count) + 0 * outdoors_f
    else:
        efficiency = (4.2 - 0.045 * (outdoors_f - 75)).clip(1.8, 4.5)
        pumped_kw = most_kw = 3 * customers.cooling_kw * (1 - 0.005 * (outdoors_f - 95))
    inside_f, walls_f, heat_kw = wanted_f[0].copy(), wanted_f[0].copy(), np.empty((hours, count))
    for hour in range(hours):
        leak = loss * draught[hour]
        stiffness = air + 0.6 * leak + contact
        drifted_f = (air * inside_f + 0.6 * leak * outdoors_f[hour] + contact * walls_f + other[:, hour]) / stiffness
        is_on = sign * (wanted_f[hour] - walls_f) > patience_f - 99 * (patience_f == 0)
        is_on |= hour > 0 and heat_kw[hour - 1] > 0
        heat_kw[hour] = is_on * (sign * (wanted_f[hour] - drifted_f) * stiffness).clip(0, most_kw[hour])
        inside_f = drifted_f + sign * heat_kw[hour] / stiffness
        walls_f += (
            contact * (inside_f - walls_f) + 0.4 * leak * (outdoors_f[hour] - walls_f) + 14 * loss * sun[hour]
        ) / walls
    # Beyond what a heat pump can move, resistance strips take over.
    kwh = np.minimum(heat_kw, pumped_kw) / efficiency + (heat_kw - pumped_kw).clip(0)
    if is_winter:
        kwh *= np.where(heating.is_heat_pump | heating.is_resistance, 1, FAN_SHARE)
    return kwh.T * random.gamma(25, 1 / 25, other.shape)


def _battery_output(net_kwh: np.ndarray) -> np.ndarray:
    """It stores what would be exported, and gives it back from 4 pm."""
    output, stored = np.zeros(net_kwh.shape), np.zeros(len(net_kwh))
    for hour, net in enumerate(net_kwh.T):
        most = np.minimum(stored, BATTERY_KW) * (hour % 24 >= 16)
        output[:, hour] = net.clip(np.maximum(stored - BATTERY_KWH, -BATTERY_KW), most)
        stored -= output[:, hour]
    return output
