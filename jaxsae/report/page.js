for (const box of document.querySelectorAll(".sortable")) {
  const body = box.querySelector("tbody");
  const rows = [...body.rows];
  const headings = [...box.querySelectorAll("th")];
  const search = box.querySelector("input");
  const grade = box.querySelector("select");
  const order = new Intl.Collator(undefined, { numeric: true });

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    for (const row of rows) {
      const words = [...row.querySelectorAll("td:not(.number)")].map((cell) => cell.textContent);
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
    const gap = (a, b) => (isNumber ? parseFloat(a) - parseFloat(b) : order.compare(a, b));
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
  filter();
}

// Paper cannot be unfolded.
addEventListener("beforeprint", () => {
  for (const part of document.querySelectorAll("details")) part.open = true;
});
