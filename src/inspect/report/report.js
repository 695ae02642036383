"use strict";

/**
 * @template {Element} T
 * @param {string} selector
 * @param {new () => T} kind
 * @returns {T[]}
 */
function all(selector, kind) {
  return [...document.querySelectorAll(selector)].flatMap((it) => (it instanceof kind ? [it] : []));
}

/**
 * @param {Element} heading
 * @param {string} boxId
 * @returns {boolean}
 */
function isWanted(heading, boxId) {
  const wanted = all(`#${boxId}`, HTMLInputElement)[0].value.trim().toLowerCase();
  return (heading.textContent ?? "").toLowerCase().includes(wanted);
}

/** @returns {void} */
function search() {
  const [head, ...rows] = all("#matrix tr", HTMLTableRowElement);
  const shown = [...head.cells].map((cell, column) => column === 0 || isWanted(cell, "roles"));
  for (const row of [head, ...rows]) {
    row.hidden = row !== head && !isWanted(row.cells[0], "tables");
    shown.forEach((isShown, column) => (row.cells[column].hidden = !isShown));
  }
}

/**
 * Fades all that the box neither holds nor is held by. Without a box, nothing is faded.
 * @param {Element | null} box
 * @returns {void}
 */
function follow(box) {
  const lines = all("#holdings path", SVGPathElement);
  /** @type {Set<Element | null>} */
  const lit = new Set([box]);
  for (const [near, far] of [["from", "to"], ["to", "from"]]) {
    const reached = new Set([box?.id]);
    for (const id of reached) {
      for (const line of lines.filter((it) => it.dataset[near] === id)) {
        reached.add(line.dataset[far]);
        lit.add(line).add(document.getElementById(line.dataset[far] ?? ""));
      }
    }
  }
  for (const part of all("#holdings path, #holdings g", SVGElement)) {
    part.classList.toggle("faded", box !== null && !lit.has(part));
  }
}

// A link can carry a search, as in report.html?tables=orders&roles=sales.
for (const box of all(".search input", HTMLInputElement)) {
  box.value = new URLSearchParams(location.search).get(box.id) ?? "";
  box.addEventListener("input", search);
}
if (location.search) search();
document.getElementById("holdings")?.addEventListener("click", ({ target }) => {
  follow(target instanceof Element ? target.closest("g") : null);
});
