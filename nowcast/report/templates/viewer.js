(async (root) => {
  const { labels, layers, aspect, cursor } = JSON.parse(root.querySelector("script[type]").textContent);
  const slider = root.querySelector("input");
  const choice = root.querySelector("select");
  const canvases = (layer) => root.querySelectorAll(`[data-layer=${layer}] canvas`);

  function draw() {
    const lead = slider.valueAsNumber;
    const maps = canvases("fields");
    // The members are stored after the observation and the means.
    const skip = choice.value === "member" ? maps.length - 1 : 0;
    const frame = (panel) => panel * labels.length + lead;
    maps.forEach((canvas, panel) => drawField(canvas, layers.fields, frame(panel && panel + skip)));
    canvases("power").forEach((canvas, panel) => drawStations(canvas, layers.power, frame(panel), 600, aspect));
    root.querySelectorAll(".cursor").forEach((line) => line.setAttribute("transform", `translate(${cursor[lead]})`));
    root.querySelector("output").value = labels[lead];
    slider.setAttribute("aria-valuetext", labels[lead]);
  }

  await Promise.all(Object.values(layers).map(unpack));
  slider.addEventListener("input", draw);
  choice.addEventListener("change", draw);
  draw();
})(document.currentScript.parentElement);
