"use strict";

const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];

function setUpLegend() {
  const curves = all("[data-curve]");
  for (const box of all(".legend input")) {
    const own = curves.filter((curve) => curve.dataset.curve === box.value);
    const single = (on) => {
      for (const curve of curves) curve.classList.toggle("faint", on && !own.includes(curve));
    };
    box.addEventListener("change", () => {
      for (const curve of own) curve.classList.toggle("off", !box.checked);
      single(false);
    });
    box.parentNode.addEventListener("pointerenter", () => single(box.checked));
    box.parentNode.addEventListener("pointerleave", () => single(false));
  }
}

function setUpChoice() {
  const [codec, rate, flip] = ["codec", "rate", "flip"].map(byId);
  const [decoded, differences] = [all("#decoded img"), all("#difference img")];
  const original = byId("original").cloneNode();
  let shown = decoded.find((image) => !image.hidden);
  let flipped = false;

  function show() {
    shown = decoded[rate.value];
    decoded.forEach((image, number) => {
      image.hidden = flipped || image !== shown;
      differences[number].hidden = image !== shown;
    });
    original.hidden = !flipped;
    flip.setAttribute("aria-pressed", flipped);
    for (const id of ["result", "quality", "limit"]) byId(id).textContent = shown.dataset[id];
    if (flipped) byId("result").textContent = `Original, in place of ${shown.dataset.result}`;
  }

  // Another codec keeps the target if it has it, and otherwise comes closest in size.
  function offerRates() {
    const own = decoded.filter((image) => image.dataset.codec === codec.value);
    const gap = (image) => Math.abs(Math.log(image.dataset.ratio / shown.dataset.ratio));
    const chosen =
      own.find((image) => image.dataset.target === shown.dataset.target) ??
      own.reduce((best, image) => (gap(image) < gap(best) ? image : best));
    rate.replaceChildren(...own.map((i) => new Option(i.dataset.target, decoded.indexOf(i))));
    rate.value = decoded.indexOf(chosen);
    show();
  }

  original.removeAttribute("id");
  byId("decoded").append(original);
  for (const name of new Set(decoded.map((image) => image.dataset.codec))) {
    codec.add(new Option(name));
  }
  codec.value = shown.dataset.codec;
  codec.addEventListener("change", offerRates);
  rate.addEventListener("change", show);
  flip.addEventListener("click", () => {
    flipped = !flipped;
    show();
  });
  offerRates();
}

function setUpZoom() {
  const [zoom, original, panes] = [byId("zoom"), byId("original"), all(".pane")];
  const group = document.querySelector(".panes");
  let active = null; // only its scrolling moves the others, or they would hold it back

  function follow(leader) {
    for (const pane of panes) {
      if (pane !== leader) pane.scrollTo(leader.scrollLeft, leader.scrollTop);
    }
  }

  // Smoothing would hide what enlarging is meant to show, but shrinking needs it.
  function sharpen() {
    const samples = Math.max(original.naturalWidth, original.naturalHeight);
    group.classList.toggle("enlarged", original.width * devicePixelRatio >= 1.4 * samples);
  }

  // The place under (x, y) of the pane stays there.
  function magnify(pane, x, y) {
    const across = (pane.scrollLeft + x) / pane.scrollWidth;
    const down = (pane.scrollTop + y) / pane.scrollHeight;
    group.style.setProperty("--zoom", zoom.value);
    group.classList.toggle("zoomed", zoom.value > 1);
    pane.scrollTo(across * pane.scrollWidth - x, down * pane.scrollHeight - y);
    follow(pane);
  }

  zoom.addEventListener("change", () => {
    magnify(panes[0], panes[0].clientWidth / 2, panes[0].clientHeight / 2);
  });
  for (const pane of panes) {
    let dragged = 0;
    for (const type of ["pointerdown", "pointerenter", "focus"]) {
      pane.addEventListener(type, () => (active = pane));
    }
    pane.addEventListener("scroll", () => active === pane && follow(pane));
    pane.addEventListener("pointerdown", () => (dragged = 0));
    pane.addEventListener("pointermove", (event) => {
      if (event.pointerType === "mouse" && event.buttons === 1) {
        dragged += Math.hypot(event.movementX, event.movementY);
        pane.scrollBy(-event.movementX, -event.movementY);
      }
    });
    pane.addEventListener("click", (event) => {
      if (dragged < 4) {
        const box = pane.getBoundingClientRect();
        zoom.selectedIndex = (zoom.selectedIndex + 1) % zoom.length;
        magnify(pane, event.clientX - box.left, event.clientY - box.top);
      }
    });
  }
  new ResizeObserver(sharpen).observe(original);
  original.addEventListener("load", sharpen);
}

setUpLegend();
if (byId("decoded")) setUpChoice();
setUpZoom();
document.querySelector(".controls").hidden = false;
