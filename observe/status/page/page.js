// The list of caches, and what keeps it up to date.

const pageSize = 50;
const $ = id => document.getElementById(id);
const source = new URL(location.href);
source.searchParams.set("format", "json");

let report, caches, period;
let pageNumber = 0, paused = false;
const opened = new Set();

// Caches that lack the figure come last. The server sends them in order of name.
const orders = {
  name: () => 0,
  rate: c => -c.rate,
  ratio: c => c.ratio ?? 2,
  fill: c => -(c.share ?? -1),
  load: c => -(c.meanLoad ?? -1),
  failures: c => -c.failures,
};

// accept takes a report, and works out what the list shows and sorts by.
function accept(next) {
  report = next;
  const times = report.sampleTimes;
  period = (times.at(-1) - times[0]) / 1000;
  const lastInterval = (times.at(-1) - times.at(-2)) / 1000;

  caches = report.caches.map(c => {
    const {hits = [], misses = [], failures = []} = c.history ?? {};
    const lookups = sum(hits) + sum(misses);
    const latency = c.stats?.loadLatency;
    return {
      ...c, lookups, hits: sum(hits), failures: sum(failures),
      ratio: lookups ? sum(hits) / lookups : null,
      rate: hits.length && lastInterval > 0 ? (hits.at(-1) + misses.at(-1)) / lastInterval : 0,
      share: shareOf(c.fill),
      meanLoad: latency ? c.stats.loadSeconds / sum(latency.counts) : null,
    };
  });
}

const shareOf = ({used, limit}) => used !== null && limit ? used / limit : null;
const meter = fill => shareOf(fill) !== null && el("span.meter", portion("width", shareOf(fill)));

function fillText({unit, used, limit}) {
  const amount = unit === "bytes" ? bytes : whole;
  const suffix = unit === "weight" ? " weight" : "";
  if (limit === 0) return "caching is off";
  if (limit === null && used === null && unit === "bytes") return "auto"; // and not in use
  if (limit === null) return used === null ? "no limit, not counted" : `${amount(used)}, no limit`;
  return used === null ? `limit ${amount(limit)}${suffix}` : `${amount(used)} of ${amount(limit)}${suffix}`;
}

function row(c) {
  const label = text => el("span.label", text + " ");
  return el("summary.row",
    el("span", el("bdi.name", c.name), el("span.tags",
      el("bdi", c.provider),
      !c.inUse && el("span", "· not in use"),
      c.inUse && !c.stats && el("span", "· statistics off"),
      c.budget && el("span.share", `· ${roughly(c.budget.share / c.budget.total)} of the budget`),
      c.queuedWrites > 0 && el("span.tag", plural(c.queuedWrites, "queued write")),
      c.failures > 0 && el("span.tag.bad", plural(c.failures, "failure")))),
    el("span.trend", label("Hit ratio"), el(c.ratio === null ? "span.soft" : "b", percent(c.ratio)),
      c.history && plot(intervals(c.history, report.sampleTimes), report.sampleTimes, [0])),
    el("span.number", label("Lookups/s"), c.stats && period ? short(c.rate) : none),
    el("span", label("Fill"), el("small", fillText(c.fill)), meter(c.fill)),
    el("span.number", label("Mean load"), duration(c.meanLoad)));
}

function totals(c) {
  const s = c.stats;
  const count = (name, n) => [name, whole(n)];
  const failure = (name, n) => [name, whole(n), n > 0];
  const mean = (name, seconds, n) => [name, duration(n ? seconds / n : null)];
  const items = [c.entries !== null && count("Entries", c.entries)];
  if (s) {
    items.push(
      count("Hits", s.hits), ...(s.tiers ?? []).map((t, i) => count(`– tier ${i}, ${t.provider}`, t.hits)),
      count("Misses", s.misses), count("Puts", s.puts), count("Removals", s.removals),
      count("Evictions", s.evictions), count("Expirations", s.expirations),
      s.invalidations > 0 && count("Keys invalidated", s.invalidations),
      s.tagInvalidations > 0 && count("Tags invalidated", s.tagInvalidations),
      c.bus && count("Invalidations received", s.busReceived), c.bus && failure("Emptied for missed messages", s.busResets),
      count("Loads", s.loads), count("Refreshes", s.refreshes), count("Stale hits", s.staleHits),
      failure("Load failures", s.loadFailures), failure("Store failures", s.storeFailures),
      c.journal && failure("Journal failures", s.journalFailures), c.journal && failure("Changes set aside", s.journalSetAside),
      s.decodeFailures > 0 && failure("Decode failures", s.decodeFailures),
      s.droppedEvents > 0 && failure("Dropped events", s.droppedEvents));
  }
  if (s?.timings) {
    items.push(mean("Mean get", s.timings.getSeconds, s.hits + s.misses),
      mean("Mean put", s.timings.putSeconds, s.puts), mean("Mean removal", s.timings.removeSeconds, s.removals));
  }
  items.push(c.queuedWrites > 0 && count("Queued writes", c.queuedWrites), c.queuedEvents > 0 && count("Queued events", c.queuedEvents));
  items.push(c.pendingRemovals > 0 && count("Pending removals", c.pendingRemovals));
  items.push(c.bus && ["Bus", c.bus.live ? `live, ${whole(c.bus.peers)} others` : "away", !c.bus.live]);
  items.push(c.journal && ["Journal", c.journal.broken ? "broken" : bytes(c.journal.bytes), c.journal.broken]);
  items.push(c.remembered > 0 && count("Keys remembered by resilience", c.remembered));
  items.push(c.remembered > 0 && c.fill.unit === "bytes" && ["– their size", bytes(c.rememberedWeight)]);
  return pairs("dl.pairs", items);
}

function tierFills(c) {
  return el("div.tiers", ...c.tiers.map((t, i) =>
    el("div", el("bdi", `Tier ${i}, ${t.provider}`), el("small", fillText(t.fill)), meter(t.fill))));
}

// code lists what the service has given the cache, which its settings do not show.
function code(c) {
  const name = part => part.name ?? "given in code";
  return pairs("dl.pairs.code", [
    ["Key", c.keyType], ["Value", c.valueType],
    ["Loader", c.loader ? name(c.loader) : "none"],
    ["Writer", c.writer ? `${name(c.writer)}, write-${c.writer.mode}` : "none"],
  ]);
}

function detail(c) {
  const why = !c.inUse ? "The cache is declared, and the service has not asked for it, or has closed it." :
    !c.stats ? "Statistics are off." : period ? `No lookups in the last ${duration(period)}.` : "Waiting for the first sample.";
  const graphs = c.history ? chart(intervals(c.history, report.sampleTimes), report.sampleTimes) : [el("h2", "Hit ratio"), el("p.soft", why)];
  if (c.sizeAdvice) graphs.push(...sizeAdvice(c));
  if (c.stats?.loadLatency) graphs.push(...histogram(c.stats.loadLatency));
  return el("div.detail",
    el("section", ...graphs),
    el("section", c.inUse && el("h2", "Totals"), c.inUse && totals(c), c.tiers && el("h2", "Fill of each tier"), c.tiers && tierFills(c),
      ...(c.budget ? budgetShare(c.budget) : [])),
    el("section", c.inUse && el("h2", "Types and code"), c.inUse && code(c), el("h2", "Settings"), pairs("dl.pairs.settings", c.settings.map(s => [s.key, s.value]))));
}

// item builds a cache's detail only once it is opened.
function item(c) {
  const node = el("details", row(c));
  const expand = () => node.children.length > 1 || node.append(detail(c));
  node.cacheName = c.name;
  if (opened.has(c.name)) {
    node.open = true;
    expand();
  }
  node.addEventListener("toggle", () => {
    if (node.open) expand();
    opened[node.open ? "add" : "delete"](c.name);
  });
  return node;
}

function renderSummary() {
  const total = field => sum(caches.map(c => c[field]));
  const lately = period ? `, last ${duration(period)}` : "";
  const budget = caches.find(c => c.budget)?.budget;
  document.title = $("title").textContent = report.title;
  $("state").textContent = `${paused ? "Paused at" : "Updated"} ${clock(new Date(report.time))}`;
  $("period").textContent = "Hit ratio" + lately;
  $("summary").replaceChildren(...pairs("dl", [
    ["Caches in use", `${whole(total("inUse"))} of ${whole(caches.length)}`],
    ["Hit ratio" + lately, percent(total("lookups") ? total("hits") / total("lookups") : null)],
    ["Lookups a second", period ? short(total("rate")) : none],
    budget && ["Memory budget", bytes(budget.total)],
    ["Queued writes", whole(total("queuedWrites"))],
    ["Failures" + lately, whole(total("failures")), total("failures") > 0],
  ]).children);
}

function renderList() {
  const wanted = $("filter").value.trim().toLowerCase(), order = orders[$("sort").value];
  const found = caches
    .filter(c => c.name.toLowerCase().includes(wanted) || c.provider.toLowerCase().includes(wanted))
    .sort((a, b) => order(a) - order(b));
  const pages = Math.ceil(found.length / pageSize);
  pageNumber = Math.max(Math.min(pageNumber, pages - 1), 0);
  const start = pageNumber * pageSize, items = found.slice(start, start + pageSize).map(item);

  const focused = document.activeElement?.closest("details")?.cacheName;
  $("caches").replaceChildren(...items);
  items.find(node => node.cacheName === focused)?.firstChild.focus({preventScroll: true});
  if (!items.length) $("caches").append(el("p.empty", caches.length ? "No cache matches the filter." : "There are no caches."));

  $("pages").hidden = pages < 2;
  $("range").textContent = `${whole(start + 1)}–${whole(start + items.length)} of ${whole(found.length)}`;
  $("previous").disabled = pageNumber === 0;
  $("next").disabled = pageNumber >= pages - 1;
}

async function refresh() {
  try {
    const response = await fetch(source, {signal: AbortSignal.timeout(15000)});
    if (!response.ok) throw new Error(`status ${response.status}`);
    const next = await response.json();
    $("offline").hidden = true;
    if (paused) return;
    accept(next);
    renderSummary();
    renderList();
  } catch (error) {
    $("offline").textContent = `The service does not answer (${error.message}). These figures are from ${clock(new Date(report.time))}.`;
    $("offline").hidden = false;
  }
}

// keepFresh leaves the page alone while it is out of sight, or text is being selected.
function keepFresh() {
  setTimeout(async () => {
    if (!paused && !document.hidden && getSelection().isCollapsed) await refresh();
    keepFresh();
  }, Math.min(Math.max(report.intervalSeconds, 1), 15) * 1000);
}

function turnTo(number) {
  pageNumber = number;
  renderList();
  if ($("filter").getBoundingClientRect().top < 0) $("filter").scrollIntoView();
}

$("filter").addEventListener("input", () => turnTo(0));
$("sort").addEventListener("change", () => turnTo(0));
$("previous").addEventListener("click", () => turnTo(pageNumber - 1));
$("next").addEventListener("click", () => turnTo(pageNumber + 1));
$("pause").addEventListener("click", () => {
  paused = !paused;
  $("pause").textContent = paused ? "Resume" : "Pause";
  renderSummary();
  if (!paused) refresh();
});
document.addEventListener("visibilitychange", () => document.hidden || paused || refresh());
$("json").href = source;

accept(JSON.parse($("report").textContent));
if (caches.length === 1) opened.add(caches[0].name);
renderSummary();
renderList();
keepFresh();
