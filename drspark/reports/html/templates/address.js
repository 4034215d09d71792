"use strict";
// The address names the chosen event, group and method, so that links and the Back button lead to the same charts.
const CHOICES = { event: eventChoice, group: stratumChoice, method: methodChoice };

function chosen() {
  const changed = Object.entries(CHOICES).filter(([name, choice]) => name === "event" || choice.selectedIndex > 0);
  return new URLSearchParams(changed.map(([name, choice]) => [name, choice.value])).toString();
}

function followAddress(scrolls) {
  const inAddress = new URLSearchParams(location.hash.slice(1));
  // An address that names a section keeps its choice in the history instead.
  const wanted = inAddress.has("event") ? inAddress : new URLSearchParams(history.state ?? chosen());
  const unknown = [];
  for (const [name, choice] of Object.entries(CHOICES)) {
    const at = [...choice.options].findIndex((option) => option.value === wanted.get(name));
    if (at < 0 && wanted.has(name)) unknown.push(`${name} “${wanted.get(name)}”`);
    choice.selectedIndex = Math.max(at, 0);
  }
  Object.assign(byId("unknown"), { hidden: !unknown.length, textContent: `This report has no ${unknown.join(" or ")}, so it shows the first.` });
  history.replaceState(chosen(), "");
  show();
  if (scrolls && inAddress.has("event")) byId("detail").scrollIntoView();
}

byId("detail").addEventListener("change", () => {
  history.pushState(chosen(), "", `#${chosen()}`);
  followAddress(false);
});
// A link to the address that is open already changes nothing, but must still lead there.
document.querySelectorAll("a[data-event]").forEach((link) => link.addEventListener("click", () => byId("detail").scrollIntoView()));
addEventListener("popstate", () => followAddress(history.state === null));
addEventListener("pageshow", () => followAddress(false));
followAddress(history.state === null);
