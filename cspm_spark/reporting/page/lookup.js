"use strict";
// Users' values reach the page only as text nodes. Only one page of a-stars is ever in the document.
const PAGE = 15, MOST_SHOWN = 40, MOST_MATCHES = 60, KEY = "#value=";
const [CORE, LEAVES, FREQUENCY, CONFIDENCE, LIFT, EVIDENCE, CODE, SIGNIFICANT] = Array(8).keys();
const byId = (id) => document.getElementById(id);
const { values, prefixes, terms, findings, astars, cut } = JSON.parse(byId("data").textContent);
const names = values.map(([name]) => name);
const fold = (text) => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase().replace(/\s|(?<=\p{L})[-_](?=\p{L})/gu, "");
const folded = names.map(fold), tails = names.map((name) => fold(name.slice(name.indexOf("=") + 1)));
const plain = (leaf) => Math.floor(leaf / prefixes.length);
const figure = (number, digits = 0) =>
  number.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" });
const percent = (share) => (share && share < 0.001 ? "<0.1%" : figure(100 * share, 1) + "%");
let chosen = -1;

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function link(number, isLeaf) {
  const value = isLeaf ? plain(number) : number, prefix = isLeaf ? prefixes[number % prefixes.length] : "";
  const made = element("a", isLeaf ? "leaf" : "core", element("bdi", "", prefix + names[value]));
  made.href = KEY + encodeURIComponent(names[value]);
  return made;
}

// The chosen value comes first, so that it is never among those that a long set leaves out.
function links(set, areLeaves) {
  const isChosen = (number) => (areLeaves ? plain(number) : number) === chosen;
  const shown = [...set].sort((a, b) => isChosen(b) - isChosen(a)).slice(0, MOST_SHOWN);
  const rest = set.length > shown.length ? [`and ${figure(set.length - shown.length)} more`] : [];
  return [...shown.map((number) => link(number, areLeaves)), ...rest];
}

function part(title, items, nothing) {
  const list = items.length ? element("ul", "", ...items.map((item) => element("li", "", ...item))) : element("p", "note", nothing);
  return element("div", "", element("h3", "", title), list);
}

function about(value) {
  const [name, holders] = values[value], none = (what) => (cut.includes(what) ? "None is on this page, which holds only the strongest." : "None.");
  const said = (table) => terms
    .filter((term) => term[0] === table && (term[2].includes(value) || (term[3] !== null && name.startsWith(term[3] + "="))))
    .map((term) => [term[1], " ", ...links(term[2].filter((other) => other !== value), false)]);
  const found = (holds) => findings.filter(holds).map(([core, leaves, , often, lift]) =>
    [...links(core, false), ` ${often} have `, ...links(leaves, true), ` around them, ${lift}\u00D7 as often as expected`]);
  return [
    element("h2", "", element("bdi", "", name)),
    element("p", "", `${figure(holders)} ${holders === 1 ? "vertex holds" : "vertices hold"} it.`),
    ...(byId("mixing") ? [part("Its terms", said("mixing"), none("terms")), part("Its activity", said("activity"), none("terms"))] : []),
    ...(byId("lookup").dataset.findings ? [
      part("Findings with it as the core", found((row) => row[CORE].includes(value)), none("findings")),
      part("Findings with it as a leaf", found((row) => row[LEAVES].some((leaf) => plain(leaf) === value)), none("findings")),
    ] : []),
  ];
}

// As it is spelled; then a whole value, or what follows its `=`; then a leaf's value; and parts last.
function matches(typed) {
  const wanted = fold(typed), all = [...names.keys()];
  const bare = prefixes.map(fold).filter((prefix) => wanted.startsWith(prefix)).map((prefix) => wanted.slice(prefix.length));
  const tests = [(n) => names[n] === typed, (n) => folded[n] === wanted || tails[n] === wanted, (n) => bare.includes(folded[n])];
  const whole = tests.map((test) => all.filter(test)).find((found) => found.length) || [];
  const parts = [...all.filter((n) => tails[n].includes(wanted)), ...(whole.length ? [] : all.filter((n) => folded[n].includes(wanted)))];
  return { whole, every: [...new Set([...whole, ...parts])] };
}

function look(typed) {
  const { whole, every } = fold(typed) ? matches(typed) : { whole: [], every: null };
  chosen = whole.length === 1 ? whole[0] : every && every.length === 1 ? every[0] : -1;
  const others = (every || [...names.keys()].slice(0, 8)).filter((n) => n !== chosen);
  const lead = !every ? "The commonest: " : chosen >= 0 ? "Also matching: " : "Choose one: ";
  const more = others.length > MOST_MATCHES ? [`and ${figure(others.length - MOST_MATCHES)} more`] : [];
  const nothing = cut.includes("values") ? "No value on this page matches. It leaves out the rarest." : "No value matches.";
  byId("matches").replaceChildren(...(others.length ? [lead, ...others.slice(0, MOST_MATCHES).map((n) => link(n, false)), ...more] : chosen < 0 ? [nothing] : []));
  byId("about").replaceChildren(...(chosen < 0 ? [] : about(chosen)));
  if (byId("table")) {
    (chosen < 0 ? byId("code-table") : byId("lookup")).append(byId("table"));
    byId("whose").textContent = chosen < 0 ? "The a-stars" : "Its a-stars";
    byId("role").parentElement.hidden = chosen < 0;
    select();
  }
}

function followFragment() {
  let typed = location.hash.startsWith(KEY) ? location.hash.slice(KEY.length) : "";
  try { typed = decodeURIComponent(typed); } catch { /* a link that was cut short is taken as it is */ }
  const before = history.state;
  look((byId("search").value = typed));
  if (before) return restore(before);
  if (typed) {
    byId("lookup").scrollIntoView();
    byId("lookup").focus({ preventScroll: true });
  }
}

const headers = [...document.querySelectorAll("#table th")];
const collator = new Intl.Collator("en", { numeric: true });
let column = EVIDENCE, direction = -1, first = 0, matching = astars;

function compare(a, b) {
  if (column > LEAVES) return a - b;
  const differs = a.findIndex((number, i) => i < b.length && number !== b[i]);
  const name = (set) => names[column === LEAVES ? plain(set[differs]) : set[differs]];
  return differs < 0 ? a.length - b.length : collator.compare(name(a), name(b));
}

function select() {
  const all = !byId("significant").checked, role = byId("role").value;
  const holds = (row) => (role !== "leaf" && row[CORE].includes(chosen)) || (role !== "core" && row[LEAVES].some((leaf) => plain(leaf) === chosen));
  matching = astars
    .filter((row) => (all || row[SIGNIFICANT]) && (chosen < 0 || holds(row)))
    .sort((a, b) => direction * compare(a[column], b[column]));
  headers.forEach((header, i) =>
    header.setAttribute("aria-sort", i !== column ? "none" : direction > 0 ? "ascending" : "descending"));
  show(0);
}

// Each step of the history keeps its view of the table.
function restore(view) {
  ({ column, direction } = view);
  byId("role").value = view.role;
  byId("significant").checked = view.significant;
  select();
  show(view.first);
}

function show(from) {
  const page = matching.slice((first = from), first + PAGE);
  history.replaceState({ first, column, direction, role: byId("role").value, significant: byId("significant").checked }, "");
  byId("rows").replaceChildren(...page.map((row) => {
    const evidence = (row[SIGNIFICANT] ? "\u25CF " : "") + figure(row[EVIDENCE], 1);
    const figures = [figure(row[FREQUENCY]), percent(row[CONFIDENCE]), figure(row[LIFT], 2), evidence, figure(row[CODE], 2)];
    const cells = figures.map((text) => element("td", "", text));
    cells.forEach((cell, i) => (cell.dataset.label = headers[FREQUENCY + i].textContent));
    return element("tr", "", element("td", "core", ...links(row[CORE], false)), element("td", "leaf", ...links(row[LEAVES], true)), ...cells);
  }));
  byId("count").textContent = page.length
    ? `${figure(first + 1)} to ${figure(first + page.length)} of ${figure(matching.length)}`
    : "No a-star matches.";
  // A button that is really disabled would lose the focus.
  byId("previous").setAttribute("aria-disabled", first === 0);
  byId("next").setAttribute("aria-disabled", first + PAGE >= matching.length);
}

if (byId("table")) {
  headers.forEach((header, i) =>
    header.addEventListener("click", () => {
      direction = i === column ? -direction : i <= LEAVES || i === CODE ? 1 : -1;
      column = i;
      select();
    }));
  for (const id of ["role", "significant"]) byId(id).addEventListener("input", select);
  for (const [id, step] of [["previous", -PAGE], ["next", PAGE]]) {
    byId(id).addEventListener("click", () => {
      if (first + step < 0 || first + step >= matching.length) return;
      show(first + step);
      if (byId("rows").getBoundingClientRect().top > innerHeight - 100) byId("count").scrollIntoView();
    });
  }
}
// Typing makes one step of the history, however many keys it takes.
let typing = false;
byId("search").addEventListener("input", ({ target }) => {
  history[typing ? "replaceState" : "pushState"](null, "", KEY + encodeURIComponent(target.value.toWellFormed()));
  typing = true;
  look(target.value);
});
byId("search").addEventListener("change", () => (typing = false));
addEventListener("hashchange", () => { typing = false; followFragment(); });
document.addEventListener("click", ({ target }) => {
  if (target.closest("a")?.hash !== location.hash) return;
  history.replaceState(null, "");
  followFragment();
});
followFragment();
