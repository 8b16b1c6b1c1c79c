// On a phone the page's contents are a drawer, which would stay over the section that was chosen.
document.addEventListener("click", (event) => {
  if (event.target.closest("a[href^='#']")) event.target.closest("dialog")?.close();
});
