// A cache's size advice, and its share of the budget.

const roughly = ratio => ratio > 0 && ratio < 0.005 ? "under 1%" : `${whole(Math.round(100 * ratio))}%`;

// verdict puts the hit ratios at half, one, two and four times the size into words.
function verdict([, half, now, twice, fourfold], misses) {
  const missed = 1 - now, clear = 0.005; // a smaller change is within the error
  const more = twice - now >= clear ? `Twice the size would save ${roughly((twice - now) / missed)} of the ${misses}.` :
    fourfold - now >= clear ? `Twice the size would make little difference, and four times would save ${roughly((fourfold - now) / missed)} of the ${misses}.` :
    "A larger size would make little difference.";
  const less = now - half < clear ? "Half the size would do about as well." :
    now - half <= 2 * missed ? `Half the size would add ${roughly((now - half) / missed)} to the ${misses}.` :
    `Half the size would lower the hit ratio to ${roughly(half)}.`;
  return `${more} ${less}`;
}

function sizeAdvice(c) {
  const {tier, unit, estimates} = c.sizeAdvice, near = c.tiers && tier < c.tiers.length - 1;
  const heading = el("h2", "Hit ratio at other sizes", el("small", (c.tiers ? `tier ${tier}, ` : "") + `limit in ${unit}`));
  if (!estimates.length) return [heading, el("p.soft.verdict", "The cache has not seen enough lookups yet.")];

  const ratios = estimates.map(e => e.hitRatio);
  const points = ratios.map((ratio, i) => `${200 * i + 100} ${(100 - 100 * ratio).toFixed(1)}`);
  const paths = {grid: "M0 0H1000M0 50H1000M0 100H1000", mark: "M500 0V100", line: "M" + points.join("L"), dots: points.map(p => `M${p}h0`).join("")};
  const svg = shape("svg", {viewBox: "0 0 1000 100", preserveAspectRatio: "none", "aria-hidden": "true"});
  svg.append(...Object.entries(paths).map(([name, d]) => shape("path", {class: name, d})));

  const amount = unit === "bytes" ? bytes : short, scales = ["¼×", "½×", "now", "2×", "4×"];
  return [heading,
    el("div.chart.advice", el("div.scale", ...["100%", "50%", "0%"].map(text => el("span", text))), svg,
      el("div.axis", ...estimates.map((e, i) => el("span", el("b", roughly(e.hitRatio)), scales[i], el("br"), amount(e.limit))))),
    el("p.verdict", verdict(ratios, near ? "reads that get past this tier" : c.loader ? "loads" : "misses"))];
}

const budgetShare = ({share, total}) => [el("h2", "Share of the budget"),
  el("div.tiers.budget", el("div", el("span", roughly(share / total)), el("small", `${bytes(share)} of ${bytes(total)}`), meter({used: share, limit: total})))];
