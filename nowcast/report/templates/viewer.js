(async (root) => {
  const { labels, layers, aspect, cursor } = JSON.parse(root.querySelector("script[type]").textContent);
  const slider = root.querySelector("input");
  const choice = root.querySelector("select");
  const canvases = (layer) => root.querySelectorAll(`[data-layer=${layer}] canvas`);

  // Each byte is the step from the shade before it. A shade past the palette's end is a missing value.
  async function unpack(text) {
    const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
    const shades = new Uint8Array(await new Response(stream).arrayBuffer());
    for (let i = 1; i < shades.length; i++) shades[i] += shades[i - 1];
    return shades;
  }

  function frame(layer, panel, lead, size) {
    const start = (panel * labels.length + lead) * size;
    return layer.shades.subarray(start, start + size);
  }

  function drawField(canvas, layer, panel, lead) {
    const image = new ImageData(layer.columns, layer.rows);
    frame(layer, panel, lead, layer.rows * layer.columns).forEach((shade, pixel) => {
      if (shade < layer.rgba.length) image.data.set(layer.rgba[shade], 4 * pixel);
    });
    canvas.width = layer.columns;
    canvas.height = layer.rows;
    canvas.getContext("2d").putImageData(image, 0, 0);
  }

  function drawStations(canvas, layer, panel, lead) {
    canvas.width = 600;
    canvas.height = Math.round(600 / aspect);
    const context = canvas.getContext("2d");
    const radius = Math.min(12, Math.max(3, 150 / Math.sqrt(layer.x.length)));
    frame(layer, panel, lead, layer.x.length).forEach((shade, station) => {
      if (shade >= layer.palette.length) return;
      const x = (layer.x[station] * canvas.width) / 1000;
      const y = (layer.y[station] * canvas.height) / 1000;
      context.fillStyle = layer.palette[shade];
      context.beginPath();
      context.arc(x, y, radius, 0, 2 * Math.PI);
      context.fill();
    });
  }

  function draw() {
    const lead = slider.valueAsNumber;
    const maps = canvases("fields");
    // The members are stored after the observation and the means.
    const skip = choice.value === "member" ? maps.length - 1 : 0;
    maps.forEach((canvas, panel) => drawField(canvas, layers.fields, panel && panel + skip, lead));
    canvases("power").forEach((canvas, panel) => drawStations(canvas, layers.power, panel, lead));
    root.querySelectorAll(".cursor").forEach((line) => line.setAttribute("transform", `translate(${cursor[lead]})`));
    root.querySelector("output").value = labels[lead];
    slider.setAttribute("aria-valuetext", labels[lead]);
  }

  for (const layer of Object.values(layers)) {
    layer.shades = await unpack(layer.bytes);
    layer.rgba = layer.palette.map((hex) => [...hex.match(/\w\w/g).map((pair) => parseInt(pair, 16)), 255]);
  }
  slider.addEventListener("input", draw);
  choice.addEventListener("change", draw);
  draw();
})(document.currentScript.parentElement);
