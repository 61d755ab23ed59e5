const REFRESH_MS = 3000;
const TIMEOUT_MS = 10000;
const MAX_ID = 2n ** 63n - 1n;

const element = (id) => document.getElementById(id);
let loadedAt = Date.now(); // not performance.now(), which stops while a laptop sleeps
let failed = false;

function showAge() {
  const { ageS, oldAfterS } = element("cluster").dataset;
  const seconds = Math.round(Number(ageS) + (Date.now() - loadedAt) / 1000);
  const age = seconds < 120 ? `${seconds} s` : `${Math.round(seconds / 60)} min`;
  element("old").hidden = !failed && seconds <= Number(oldAfterS);
  element("old").textContent = `This data is ${age} old.${failed ? " The server does not answer." : ""}`;
}

// It replaces only the cluster's part, so what was typed stays. It leaves text alone that is being copied.
async function refresh() {
  try {
    const response = await fetch(location.pathname, { signal: AbortSignal.timeout(TIMEOUT_MS) });
    const fresh = new DOMParser()
      .parseFromString(await response.text(), "text/html")
      .getElementById("cluster");
    const selection = getSelection();
    failed = !fresh;
    if (fresh && (selection.isCollapsed || !element("cluster").contains(selection.anchorNode))) {
      element("cluster").replaceWith(fresh);
      loadedAt = Date.now();
    }
  } catch {
    failed = true;
  }
  showAge();
  setTimeout(refresh, REFRESH_MS);
}

// With BigInt throughout, because a Number would round an ID.
function decode(text) {
  if (!/^[0-9]+$/.test(text) || BigInt(text) > MAX_ID) {
    return "That is not an ID. Give a whole number below 2^63, in digits alone.";
  }
  const [epochMs, ...widths] = element("cluster").dataset.layout.split(" ").map(BigInt);
  let rest = BigInt(text);
  const [sequence, worker, datacenter] = widths.reverse().map((width) => {
    const field = rest % 2n ** width;
    rest >>= width;
    return field;
  });
  const ms = epochMs + rest;
  const date = new Date(Number(ms));
  const time = Number.isNaN(date.getTime()) ? `${ms} ms after 1970` : date.toISOString();
  return `Time: ${time}\nDatacenter ${datacenter}, worker ${worker}, sequence ${sequence}`;
}

element("id").addEventListener("input", ({ target }) => {
  const text = target.value.trim().replace(/^"(.*)"$/, "$1"); // as copied from JSON
  element("decoded").textContent = text && decode(text);
});
setInterval(showAge, 1000);
setTimeout(refresh, REFRESH_MS);
