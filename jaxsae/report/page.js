for (const box of document.querySelectorAll(".sortable")) {
  const body = box.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...box.querySelectorAll("th")];
  const search = box.querySelector("input");
  const grade = box.querySelector("select");
  const number = (text) => parseFloat(text.replaceAll(",", ""));
  const order = new Intl.Collator(undefined, { numeric: true });

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    for (const row of rows) {
      const words = [...row.querySelectorAll("td.t")].map((cell) => cell.textContent);
      const isFound = words.join(" ").toLowerCase().includes(wanted);
      row.hidden = !isFound || (grade.value !== "" && row.className !== grade.value);
    }
    const shown = rows.filter((row) => !row.hidden).length;
    box.querySelector("output").value = `Showing ${shown} of ${rows.length} rows.`;
  }

  function sort(heading) {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const isNumber = heading.classList.contains("number");
    const text = (row) => row.cells[heading.cellIndex].textContent;
    const gap = (a, b) => (isNumber ? number(a) - number(b) : order.compare(a, b));
    // Empty cells go last, whichever way the rest run.
    rows.sort((a, b) => !text(a) - !text(b) || sign * gap(text(a), text(b)) || 0);
    body.replaceChildren();
    for (const row of rows) body.append(row);
    for (const other of headings) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  }

  for (const heading of headings) {
    heading.tabIndex = 0;
    heading.addEventListener("keydown", (event) => event.key === "Enter" && sort(heading));
    heading.addEventListener("click", () => sort(heading));
  }
  search.addEventListener("input", filter);
  grade.addEventListener("change", filter);
  box.querySelector("output").value = `Showing ${rows.length} of ${rows.length} rows.`;
}

// Only the first map comes with its shapes. The others copy them when they are first shown.
const outlines = [...document.querySelectorAll(".shapes path")];
for (const path of outlines) path.replaceChildren();
const tip = document.body.appendChild(document.createElement("div"));
tip.className = "tip";
tip.hidden = true;

function paint(figure) {
  if (figure.dataset.painted || figure.closest("details:not([open])")) return;
  figure.dataset.painted = "yes";
  const { views, tips } = JSON.parse(figure.querySelector("template").content.textContent);
  const picture = figure.querySelector(".shapes");
  if (!picture.firstChild) picture.append(...outlines.map((path) => path.cloneNode()));
  const places = new Map([...picture.children].map((path, place) => [path, place]));
  const choice = figure.querySelector("select");

  function colour() {
    const [fills, legend] = views[choice.value];
    for (const [path, place] of places) path.setAttribute("class", "f" + fills[place]);
    figure.querySelector(".legend").innerHTML = legend;
  }

  function point(event) {
    tip.textContent = tips[places.get(event.target)] ?? "";
    tip.hidden = !tip.textContent;
    tip.style.left = Math.max(Math.min(event.clientX + 12, innerWidth - tip.offsetWidth - 20), 0) + "px";
    tip.style.top = event.clientY + 16 + "px";
  }

  choice.addEventListener("change", colour);
  picture.addEventListener("pointermove", point);
  picture.addEventListener("pointerdown", point);
  picture.addEventListener("mouseleave", () => (tip.hidden = true));
  colour();
}

const paintAll = () => document.querySelectorAll(".map").forEach(paint);
addEventListener("toggle", paintAll, true);
addEventListener("scroll", () => (tip.hidden = true));
paintAll();

// Paper cannot be unfolded.
addEventListener("beforeprint", () => {
  for (const part of document.querySelectorAll("details")) part.open = true;
  paintAll();
});
