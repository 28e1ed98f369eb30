// Each element with data-stops holds, for some attributes or its text, one value for each stop.
"use strict";
const slider = document.getElementById("angle");
const reading = document.getElementById("reading");
const moving = Array.from(document.querySelectorAll("[data-stops]"), (element) => [
  element,
  Object.entries(JSON.parse(element.dataset.stops)),
]);

function show() {
  for (const [element, tracks] of moving) {
    for (const [name, values] of tracks) {
      if (name === "text") element.textContent = values[slider.value];
      else element.setAttribute(name, values[slider.value]);
    }
  }
  slider.setAttribute("aria-valuetext", reading.textContent);
}

slider.addEventListener("input", show);
slider.disabled = false;
show();
