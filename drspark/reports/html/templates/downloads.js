"use strict";
function button(label, action) {
  const made = Object.assign(document.createElement("button"), { type: "button", textContent: label });
  made.addEventListener("click", action);
  return made;
}

function download(title, ending, address) {
  const name = title.replace(/[^\p{L}\p{N}]+/gu, "_").replace(/^_|_$/g, "").slice(0, 80);
  Object.assign(document.createElement("a"), { download: `${name}.${ending}`, href: address }).click();
}
