"use strict";
const byId = (id) => document.getElementById(id);
const [eventChoice, stratumChoice, methodChoice] = ["event", "stratum", "method"].map(byId);
const CLOCK = Array.from({ length: 24 }, (_, hour) => `${String(hour).padStart(2, "0")}:00`);
const ONE_METER = "oneMeter" in byId("detail").dataset, KW = ONE_METER ? "kW" : "kW a meter";
const PER_METER = `Load (${KW})`, SAVED = `Saving (${KW})`, TIME = "Hour starting (local time)";
const BEFORE = { two_before: "2 h before", one_before: "1 h before" }, AFTER = { one_after: "1 h after", two_after: "2 h after", further: "Further" };
const MOST_EVENT_HOURS = 8;
// These methods' counterfactuals already allow for the meters that they compare with.
const STAND_INS = { experiment: "Controls", before_after: "Pool, with a false enrolment" };

const mean = (values) => {
  const known = values.filter((value) => value !== null);
  return known.length ? known.reduce((a, b) => a + b) / known.length : null;
};
const percentAbove = (observed, expected) => observed?.map((value, at) => (value === null || !expected[at] ? null : (100 * (value - expected[at])) / Math.abs(expected[at])));
const rounded = (value) => Math.abs(value).toLocaleString("en-US", { maximumSignificantDigits: 3 });

// Every chart and table says what it is of, since it may be saved or printed on its own.
function subject() {
  const method = methodChoice.length > 1 ? methodChoice.selectedOptions[0].text : null;
  return [eventChoice.value, stratumChoice.selectedIndex ? stratumChoice.value : null, method].filter(Boolean).join(" · ");
}
const drawChosen = (id, chart) => draw(byId(id), { ...chart, title: `${subject()}: ${chart.title}` });

function fill(id, title, rows, textColumns) {
  const listing = byId(id).closest(".listing");
  listing.querySelector("h3").textContent = `${subject()}: ${title}`;
  byId(id).replaceChildren();
  for (const cells of rows) {
    const row = byId(id).insertRow();
    cells.forEach((text, at) => Object.assign(row.insertCell(), { textContent: text, className: textColumns.includes(at) ? `text${at ? " long" : ""}` : "" }));
  }
  signHiddenParts(listing);
}

function story(event, hours) {
  const during = (values) => mean(values?.slice(event.shaded[0], event.shaded[1] + 1) ?? []);
  const [saved, observed, expected] = [hours.saved, hours.observed, hours.expected].map(during);
  if (saved === null) return "The table below says who was left out.";
  const against = (a, b) => `${rounded(a - b)} kW ${a < b ? "less" : "more"} than`;
  if (ONE_METER && !hours.comparison_observed?.some((each) => each !== null)) return `In the mean hour, the meter used ${against(observed, expected)} expected.`;
  const parts = [`In the mean hour, the mean participant used ${against(observed, expected)} expected.`];
  const [theirs, theirsExpected] = methodChoice.value in STAND_INS ? [null, null] : [hours.comparison_observed, hours.comparison_expected].map(during);
  if (theirs !== null) parts.push(`The mean comparison meter, which was not called, used ${against(theirs, theirsExpected)} expected.`, "Allowing for that,");
  parts.push(`${theirs === null ? "So" : ""} the event ${saved < 0 ? "added" : "saved"} ${rounded(saved)} kW a participant.`);
  return parts.join(" ");
}

function drawHours(event, hours) {
  const x = event.hours, shaded = event.shaded;
  const absent = methodChoice.value === "calibrated" ? "This method uses the whole pool, and no comparison group." : "There is no comparison group here.";
  const standIns = STAND_INS[methodChoice.value];
  const pair = (observed, expected, colour, name) => [{ name: "Observed", x, y: observed, colour }, { name: name ?? "Counterfactual", x, y: expected, kind: "dashed", colour: 6 }];
  const loads = [hours.observed, hours.expected, hours.comparison_observed, hours.comparison_expected].flatMap((each) => each ?? []);
  const range = [1.12 * Math.min(0, ...loads), 1.12 * Math.max(0, ...loads)];
  drawChosen("participants", { title: ONE_METER ? "The meter's load" : "Participants", x_title: TIME, y_title: PER_METER, shaded, range, series: pair(hours.observed, hours.expected, 0) });
  drawChosen("comparison", { title: standIns ?? "Comparison group", x_title: TIME, y_title: PER_METER, shaded, range, absent, series: pair(hours.comparison_observed, hours.comparison_expected, 1, standIns && "From earlier days alone") });
  // A percentage means nothing where solar brings the load near zero.
  const awayFromZero = (values) => values?.map((value) => (Math.abs(value) > 0.25 * mean(values.map((each) => each && Math.abs(each))) ? value : null));
  const differences = [
    { name: "Participants", x, y: percentAbove(hours.observed, awayFromZero(hours.expected)) },
    { name: "Comparison group", x, y: percentAbove(hours.comparison_observed, awayFromZero(hours.comparison_expected)), kind: "dashed" },
  ];
  drawChosen("difference", { title: "Difference of differences: the gap between the lines is the saving", x_title: TIME, y_title: "Above counterfactual (%)", shaded, series: standIns ? [] : differences, absent: standIns && "This method has no such step." });
  drawChosen("savings", { title: "Hourly saving, with 90% intervals", x_title: TIME, y_title: SAVED, shaded, series: [{ name: "Saving", x, y: hours.saved, error: hours.half, kind: "bar", colour: 2 }] });
}

function drawPatterns(event, hours, all, spread) {
  const known = all.types ?? {};
  const numbered = Array.from({ length: MOST_EVENT_HOURS }, (_, at) => `event_hour_${at + 1}`);
  const types = [...Object.keys(BEFORE), ...numbered, ...Object.keys(AFTER)].filter((type) => type in known);
  const x = types.map((type) => BEFORE[type] ?? AFTER[type] ?? `Hour ${type.split("_")[2]}`);
  const own = types.map((type) => mean((hours.saved ?? []).filter((_, at) => event.types[at] === type)));
  drawChosen("types", {
    title: "Does the saving last, and does load shift?", x_title: "Hour of the event, or distance from it", y_title: SAVED,
    series: [{ name: "This event", x, y: own, kind: "bar", colour: 2 }, { name: "All events", x, y: types.map((type) => known[type][0]), error: types.map((type) => known[type][1]), kind: "bar", colour: 4 }],
  });
  const dots = (name, inside, colour) => {
    const chosen = (values) => (values ?? []).filter((_, at) => (at >= event.shaded[0] && at <= event.shaded[1]) === inside && hours.temp_f[at] !== null);
    return { name, x: chosen(hours.temp_f), y: chosen(hours.saved), kind: "dots", colour };
  };
  drawChosen("temperature", {
    title: "Saving against temperature", x_title: "Temperature (°F)", y_title: SAVED,
    series: [{ name: "All event hours", x: all.temp_f, y: all.saved, kind: "dots", colour: 4, faint: true }, dots("This event", true, 5), dots("Its other hours", false, 6)],
  });
  const bins = Array.from({ length: 22 }, (_, at) => 10 * at - 110);
  const shares = (pairs = []) => {
    const counts = new Map(pairs), total = pairs.reduce((sum, pair) => sum + pair[1], 0);
    return bins.map((bin) => (total ? (100 * (counts.get(bin) ?? 0)) / total : null));
  };
  const middles = bins.map((bin) => bin + 5);
  drawChosen("spread", {
    title: "How much each meter saved, by its own model alone", x_title: "Saving (%; the ends hold all beyond 100)", y_title: "Meters (%)",
    series: [{ name: "Participants", x: middles, y: shares(spread.treatment), kind: "bar" }, { name: "Comparison group", x: middles, y: shares(spread.comparison), kind: "dashed" }],
  });
}

function drawMatch(period, stratum) {
  const shapes = period.strata[stratum] ?? {}, absent = "There is no comparison group here.";
  const line = (name, key, first, more) => ({ name, x: CLOCK, y: shapes[key]?.slice(first, first + 24), ...more });
  for (const [id, title, first] of [["weekday", "Weekdays before the event", 0], ["weekend", "Weekends before the event", 24]]) {
    const series = [line("Participants", "treatment all", first), line("Comparison group", "comparison all", first, { kind: "dashed" }), line("Whole pool", "pool all", first, { colour: 3 })];
    drawChosen(id, { title, x_title: TIME, y_title: PER_METER, series, absent });
  }
  const quarters = ["Lowest quarter", "Second", "Third", "Highest"].flatMap((name, at) => [
    line(name, `treatment ${at + 1}`, 0, { colour: at + 2 }),
    line(`${name}, matched`, `comparison ${at + 1}`, 0, { colour: at + 2, kind: "dashed", unlisted: true }),
  ]);
  drawChosen("quartiles", { title: "Weekdays by size of participant; their matches are dashed", x_title: TIME, y_title: PER_METER, series: quarters, absent });
  const tested = stratum || (period.groups.find((row) => period.strata[row[0]]?.t)?.[0] ?? 0), tests = period.strata[tested] ?? {};
  drawChosen("tests", {
    title: `Weekday tests${stratum || !tested ? "" : `, ${stratumChoice.options[tested].text}`}: the groups differ below the dotted line`, x_title: TIME, y_title: "p-value", level: 0.05, absent,
    series: [{ name: "Means (t test)", x: CLOCK, y: tests.t?.slice(0, 24), kind: "dots", colour: 2 }, { name: "Distributions (KS test)", x: CLOCK, y: tests.ks?.slice(0, 24), kind: "dots", colour: 3 }],
  });
  const rows = period.groups.filter((row) => !stratum || row[0] === stratum);
  fill("groups", "Comparison groups", rows.map(([at, ...cells]) => [stratumChoice.options[at].text, ...cells]), [0, 6]);
}

function show() {
  const event = block(`event-${eventChoice.selectedIndex}`), stratum = stratumChoice.selectedIndex;
  const found = event.strata[stratum] ?? { spread: {}, left_out: [] }, hours = found[methodChoice.value] ?? {};
  const [result, ...remarks] = hours.result ?? [`${eventChoice.value} has no figure here.`];
  byId("chosen").textContent = `Event ${[eventChoice, stratumChoice, methodChoice].filter((choice) => !(ONE_METER && choice === stratumChoice)).map((choice) => choice.selectedOptions[0].text).join(" · ")}`;
  byId("story").textContent = `${result} ${story(event, hours)}`;
  byId("remarks").replaceChildren(...remarks.map((textContent) => Object.assign(document.createElement("li"), { textContent })));
  drawHours(event, hours);
  drawPatterns(event, hours, block(`stratum-${stratum}`)[`${methodChoice.value} ${event.direction}`] ?? {}, found.spread);
  const outcomes = [...found.left_out].sort((a, b) => b[0].localeCompare(a[0]) || b[2] - a[2]);
  fill("measured", "Who was measured", outcomes.map(([role, outcome, meters]) => [role === "treatment" ? "Participants" : "Comparison group", outcome, meters.toLocaleString("en-US")]), [0, 1]);
  drawMatch(block(`period-${event.period}`), stratum);
}
