// Plays a turn when its line, or the timeline near it, is clicked.
const player = document.querySelector("audio");
const timeline = document.querySelector("#listen svg");
const bars = [...timeline.querySelectorAll("rect")];
const lines = [...document.querySelectorAll(".line")];
const message = document.getElementById("status");
let current = null;

// `startOf` gives the seconds at which to begin, once the turn's duration is known.
function load(number, startOf, plays) {
  const version = document.querySelector("[name=version]:checked").value;
  const [link, speaker] = lines[number].children;
  for (const each of [lines, bars]) {
    each[current]?.classList.remove("playing");
    each[number].classList.add("playing");
  }
  current = number;
  message.textContent = `${link.textContent} ${speaker.textContent}`;
  player.onloadedmetadata = () => {
    const start = startOf(player.duration);
    if (start > 0 && start < player.duration) player.currentTime = start;
  };
  player.src = link.getAttribute("href").replace("after", version);
  if (plays) player.play().catch(() => {}); // another click interrupts it
}

player.onerror = () => {
  message.textContent = `${player.getAttribute("src")} cannot be played; keep its folder beside this page.`;
};

document.querySelector("section").onclick = (event) => {
  const line = event.target.closest(".line");
  const isSelecting = !getSelection().isCollapsed && !event.target.closest("a");
  if (!line || isSelecting) return;
  event.preventDefault();
  load(lines.indexOf(line), () => 0, true);
};

// In a long meeting a turn is narrower than a pixel, so the nearest is taken.
timeline.onclick = (event) => {
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(timeline.getScreenCTM().inverse());
  const boxes = bars.map((bar) => [bar.x, bar.y, bar.width, bar.height].map((side) => side.baseVal.value));
  const distances = boxes.map(([left, top, width, height]) =>
    Math.hypot(Math.max(0, left - x, x - left - width), 3 * Math.max(0, top - y, y - top - height)),
  );
  const nearest = distances.reduce((best, distance, at) => (distance < distances[best] ? at : best), 0);
  const number = bars.includes(event.target) ? bars.indexOf(event.target) : nearest;
  const [left, , width] = boxes[number];
  // A long turn is entered a little before the moment that was clicked.
  load(number, (duration) => (width > 4 && x < left + width ? ((x - left) / width) * duration - 2 : 0), true);
  lines[number].scrollIntoView({ block: "nearest" });
};

for (const choice of document.querySelectorAll("[name=version]")) {
  choice.onchange = () => {
    const reached = player.ended ? 0 : player.currentTime;
    if (current !== null) load(current, () => reached, !player.paused || player.ended);
  };
}
