function (map, data) {
  "use strict";
  // Users' text only ever goes into the page as textContent.
  function element(tag, parent, text, className) {
    const made = L.DomUtil.create(tag, className || "", parent);
    made.textContent = text || "";
    return made;
  }

  let layer = data.layers[data.first];
  const outline = { color: "#444", weight: data.shapes.length > 1000 ? 0.25 : 0.6, opacity: 0.7 };

  function tooltip(area) {
    const estimator = data.estimators[layer.estimator];
    const box = element("div");
    const [name, others] = data.names[area];
    element("strong", box, name);
    if (others) element("div", box, others, "geosae-aside");
    const table = element("table", box);
    const estimate = estimator.estimate[area];
    const lines = [
      [estimator.title, estimate ? `${estimate} ${estimator.units}`.trim() : "no estimate"],
      ["95% interval", estimate && (estimator.interval[area] || "not known")],
      ["CV", estimate && (estimator.cv[area] || "not known")],
      [estimator.counted, estimator.plots && estimator.plots[area]],
    ];
    for (const [heading, text] of lines.filter((line) => line[1])) {
      const row = element("tr", table);
      element("th", row, heading);
      element("td", row, text);
    }
    const flag = estimator.flag && estimator.flag[area];
    if (flag) element("div", box, flag, "geosae-aside");
    return box;
  }

  const polygons = data.shapes.map((rings, area) => {
    const polygon = L.polygon(rings, { ...outline, fillOpacity: data.opacity, smoothFactor: 0.4 });
    polygon.bindTooltip(() => tooltip(area), { sticky: true, opacity: 1, className: "geosae-tip" });
    polygon.on("mouseover", () => polygon.setStyle({ color: "#000", weight: 2, opacity: 1 }));
    polygon.on("mouseout", () => polygon.setStyle(outline));
    return polygon;
  });

  const legend = element("div", null, "", "geosae-box geosae-legend");
  function draw() {
    polygons.forEach((polygon, area) => {
      polygon.closeTooltip();
      polygon.setStyle({ fillColor: layer.colours[layer.codes[area]] || data.noValue.colour });
    });
    legend.replaceChildren();
    element("strong", legend, layer.title);
    const keys = layer.labels.map((label, at) => [label, layer.colours[at]]).reverse();
    if (layer.codes.includes(-1)) keys.push([data.noValue.label, data.noValue.colour]);
    for (const [label, colour] of keys) {
      const line = element("div", legend);
      element("i", line).style.background = colour;
      element("span", line, label);
    }
  }

  const chooser = element("div", null, "", "geosae-box geosae-layers");
  for (const choice of data.layers) {
    const line = element("label", chooser);
    const button = element("input", line);
    button.type = "radio";
    button.name = `geosae-${map.getContainer().id}`;
    button.checked = choice === layer;
    button.addEventListener("change", () => {
      layer = choice;
      draw();
    });
    element("span", line, choice.name);
  }

  for (const [box, position] of [[chooser, "topright"], [legend, "bottomright"]]) {
    L.DomEvent.disableClickPropagation(box);
    L.DomEvent.disableScrollPropagation(box);
    const control = L.control({ position });
    control.onAdd = () => box;
    control.addTo(map);
  }
  draw();

  // The areas start clear of both boxes: beside them, or on a phone between them.
  function fit() {
    const upright = map.getSize().x < map.getSize().y;
    const beside = Math.max(chooser.offsetWidth, legend.offsetWidth) + 20;
    map.fitBounds(data.bounds, {
      animate: false,
      paddingTopLeft: [10, upright ? chooser.offsetHeight + 20 : 10],
      paddingBottomRight: upright ? [10, legend.offsetHeight + 35] : [beside, 10],
    });
  }
  if (map.getSize().x > 0) fit();
  else map.once("resize", fit); // in a notebook's cell that is not yet on the screen
  data.order.forEach((area) => polygons[area].addTo(map));
}
