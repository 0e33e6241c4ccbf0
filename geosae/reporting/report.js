// Sorts and searches the table of areas, and enlarges pictures on a phone. Without scripts, the page shows all its rows.
(function () {
  "use strict";
  const FIRST = 500; // rows that show until the reader asks for all; thousands make typing slow
  const [table, controls, search, count, more] = ["area-table", "controls", "search", "count", "more"]
    .map((id) => document.getElementById(id));
  const headings = [...table.tHead.rows[1].cells];
  const isText = headings.map((heading) => heading.classList.contains("text"));
  const plain = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
  const collator = new Intl.Collator("en", { numeric: true });
  const original = [...table.tBodies[0].rows].map((element) => {
    const cells = [...element.cells].map((cell) => cell.textContent);
    return { element, cells, words: plain(cells.filter((_, at) => isText[at]).join("\n")) };
  });
  let rows = original;
  let limit = FIRST;

  function show() {
    const wanted = plain(search.value).split(/\s+/);
    const found = rows.filter((row) => wanted.every((word) => row.words.includes(word)));
    const body = document.createElement("tbody");
    for (const row of found.slice(0, limit)) body.append(row.element);
    table.tBodies[0].replaceWith(body);
    table.parentNode.scrollTop = 0;
    const [some, all] = [found.length, rows.length].map((number) => number.toLocaleString("en"));
    const matching = found.length < rows.length ? `${some} of ${all} rows` : `${all} rows`;
    more.hidden = found.length <= limit;
    more.textContent = `Show all ${some}`;
    count.textContent = more.hidden ? matching : `${matching}, of which the first ${limit} show`;
  }

  // Empty cells come last, whichever way the column is sorted.
  function sort(at) {
    const sign = headings[at].getAttribute("aria-sort") === "ascending" ? -1 : 1;
    headings.forEach((heading) => heading.removeAttribute("aria-sort"));
    headings[at].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const key = isText[at] ? (text) => text : (text) => Number(text.replaceAll(",", ""));
    const compare = isText[at] ? collator.compare : (first, second) => first - second;
    rows = original
      .filter((row) => row.cells[at])
      .map((row) => [key(row.cells[at]), row])
      .sort((first, second) => sign * compare(first[0], second[0]))
      .map((pair) => pair[1])
      .concat(original.filter((row) => !row.cells[at]));
    show();
  }

  function showAll() {
    limit = Infinity;
    show();
  }

  headings.forEach((heading, at) => heading.addEventListener("click", () => sort(at)));
  search.addEventListener("input", show);
  more.addEventListener("click", showAll);
  addEventListener("beforeprint", () => {
    document.querySelectorAll("details").forEach((details) => (details.open = true));
    showAll();
  });
  for (const image of document.images) {
    image.addEventListener("click", () => image.classList.toggle("large"));
  }
  controls.hidden = false;
  show();
})();
