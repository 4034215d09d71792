"use strict";
// A long table shows its first rows, and says that it has more.
const FIRST_ROWS = 12;

function csvCell(cell) {
  let text = cell.textContent;
  if (!cell.classList.contains("text") && /^-?[\d,]+(\.\d+)?$/.test(text)) return text.replaceAll(",", "");
  if (text === "-") return "";
  // Excel would take 5/12 for a date, and text that starts so for a formula.
  if (!cell.classList.contains("text")) text = text.replace(/^([\d,]+)\/([\d,]+)$/, "$1 of $2");
  if (/^[=+\-@\t\r]/.test(text)) text = `'${text}`;
  return `"${text.replaceAll('"', '""')}"`;
}

function downloadTable(listing) {
  const lines = [...listing.querySelectorAll("tr")].map((row) => [...row.cells].map(csvCell).join(","));
  // The byte order mark tells Excel that this is UTF-8.
  const file = new Blob(["\ufeff", lines.join("\r\n"), "\r\n"], { type: "text/csv" });
  download(listing.querySelector("h3").textContent, "csv", URL.createObjectURL(file));
}

function signHiddenParts(listing) {
  const rows = [...listing.querySelector("tbody").rows], box = listing.querySelector(".scroll");
  const isLong = rows.length > FIRST_ROWS + 3;
  rows.forEach((row, at) => row.classList.toggle("folded", isLong && !listing.isOpen && at >= FIRST_ROWS));
  listing.opener.hidden = !isLong;
  listing.opener.textContent = listing.isOpen ? "Show fewer rows" : `Show all ${rows.length.toLocaleString("en-US")} rows`;
  listing.hint.hidden = box.scrollWidth <= box.clientWidth + 1;
}

// Paper cannot scroll, so there a table that is too wide wraps its cells.
function wrapWideTables() {
  for (const listing of listings) {
    listing.classList.remove("tight", "small");
    // Smaller type is the last resort, if wrapping the cells is not enough.
    for (const remedy of ["tight", "small"]) {
      listing.classList.toggle(remedy, listing.querySelector("table").offsetWidth > listing.clientWidth + 1);
    }
  }
}

const listings = [...document.querySelectorAll(".listing")];
for (const listing of listings) {
  listing.opener = button("", () => {
    listing.isOpen = !listing.isOpen;
    signHiddenParts(listing);
  });
  listing.hint = Object.assign(document.createElement("p"), { className: "quiet screen", textContent: "Scroll sideways for more columns →" });
  const tools = Object.assign(document.createElement("div"), { className: "tools" });
  tools.append(listing.opener, button("Download as CSV", () => downloadTable(listing)));
  listing.querySelector("h3").after(listing.hint);
  listing.append(tools);
}
listings.forEach(signHiddenParts);
addEventListener("resize", () => listings.forEach(signHiddenParts));
