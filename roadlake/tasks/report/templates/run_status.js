"use strict";
// A run that never started writes nothing, so only the reader's clock can reveal it. The page may stay open for days.
{
  const CHECK_EVERY_MS = 60000;
  const section = document.getElementById("last-run");

  const showIfMissed = () => {
    if (Date.now() <= Number(section.dataset.deadline) || "missed" in section.dataset) return;
    section.dataset.missed = "";
    section.querySelectorAll(".fine").forEach((alert) => alert.classList.replace("fine", "check"));
    section.prepend(document.getElementById("missed-night").content);
    document.getElementById("all-clear")?.closest("section").remove();
  };

  document.addEventListener("DOMContentLoaded", showIfMissed);
  setInterval(showIfMissed, CHECK_EVERY_MS);
}
